// Package replication repeats the experiment of the PRINS paper: how many bytes
// replication sends with each encoding, and what that does to a wide-area link.
// It serves the furrow command, and is not an API.
//
// The bytes are measured, between two real gfsd. The workloads are generated, and
// the response times are computed from the paper's queueing models.
package replication

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/pb"
)

// encodings are compared in this order.
var encodings = []pb.Encoding{pb.Encoding_ENCODING_FULL, pb.Encoding_ENCODING_COMPRESSED, pb.Encoding_ENCODING_PARITY}

// Config is an experiment: each workload at each block size.
type Config struct {
	// Workloads are among Workloads.
	Workloads []string
	// Blocks are multiples of 4 KiB.
	Blocks []int64
	// Writes is the number of pages that the database workload writes.
	Writes int
	// Text is the directory in which the tar workloads look for text files.
	Text string
	Seed uint64
	Log  *slog.Logger
}

// Traffic is what one workload, once loaded, made the servers send with one encoding.
type Traffic struct {
	Workload string `json:"workload"`
	Block    int64  `json:"block"`
	Encoding string `json:"encoding"`
	Writes   int64  `json:"writes"`
	// Sent counts both directions, with Furrow's headers and without TCP's.
	Sent uint64 `json:"peer_bytes"`
}

// PerWrite returns the mean bytes sent for a write.
func (t Traffic) PerWrite() float64 { return float64(t.Sent) / float64(t.Writes) }

// Comparison holds the traffic of full, compressed and parity, for the same writes.
type Comparison [3]Traffic

// Measure runs the experiment on clusters of its own, which it removes afterwards.
func Measure(ctx context.Context, c Config) ([]Comparison, error) {
	workloads, err := c.workloads()
	if err != nil {
		return nil, err
	}
	results := make([]Comparison, len(workloads)*len(c.Blocks))
	// Most of the time goes on waiting for heartbeats, so the encodings run side by side.
	group, ctx := errgroup.WithContext(ctx)
	for column, encoding := range encodings {
		group.Go(func() (err error) {
			cl, err := startCluster(ctx, encoding, c.Log)
			if err != nil {
				return fmt.Errorf("start a cluster: %w", err)
			}
			defer func() { err = errors.Join(err, cl.close()) }()
			for i := range results {
				w, t := i/len(c.Blocks), &results[i][column]
				t.Workload, t.Block = c.Workloads[w], c.Blocks[i%len(c.Blocks)]
				t.Encoding = strings.ToLower(strings.TrimPrefix(encoding.String(), "ENCODING_"))
				if err := cl.measure(ctx, workloads[w], t); err != nil {
					return fmt.Errorf("%s with %s blocks of %d bytes: %w", t.Workload, t.Encoding, t.Block, err)
				}
			}
			return nil
		})
	}
	return results, group.Wait()
}

func (c *cluster) measure(ctx context.Context, w workload, t *Traffic) error {
	const name = "/workload"
	// Unbuffered, so that each block is a write of its own, as on the paper's block device.
	f, err := c.client.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_EXCL|syscall.O_DIRECT, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	f = f.WithContext(ctx)
	initial, writes := w(int(t.Block))
	if _, err := f.Write(initial); err != nil {
		return err
	}
	if _, err := c.sentFor(ctx, int64(len(initial))); err != nil {
		return err
	}
	for offset, block := range writes {
		if _, err := f.WriteAt(block, int64(offset)); err != nil {
			return err
		}
		t.Writes++
	}
	if t.Sent, err = c.sentFor(ctx, t.Writes*t.Block); err != nil {
		return err
	}
	return errors.Join(f.Close(), c.client.Remove(ctx, name))
}
