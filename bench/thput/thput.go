// Package thput measures sequential throughput, as Gfarm's thput-gfpio and
// thput-fsys do. It serves the furrow command, and is not an API.
//
// Each client is a process with a file of its own. The clients connect, wait
// for each other, and are timed from open to close; the figure is all their
// bytes over the time from the first open to the last close. An untimed pass
// then reads each file in the same way, and compares every byte.
package thput

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/furrowfs/furrow/client"
)

// Op is what is timed.
type Op string

// The operations, in the order in which they run. Copy reads a block and writes
// it to a second file, and counts it once.
const (
	Write Op = "write"
	Read  Op = "read"
	Copy  Op = "copy"
)

// Registered is the registration in which the blocks lie in a client.Buffer.
const Registered client.Registration = "registered"

// MinBlock is the smallest block, which just holds its stamp.
const MinBlock = stampSize

// Target says where the files go.
type Target struct {
	// POSIX makes Dir a local directory, and the settings below it unused.
	POSIX        bool
	Dir          string
	ConfigFile   string
	Transport    client.Transport
	Registration client.Registration
}

// Config is a set of measurements: each of Ops, for each of Blocks and Procs.
type Config struct {
	Target
	Ops    []Op
	Blocks []int64
	Procs  []int
	// Size is that of each process's file.
	Size int64
	// Sync puts an fsync before each timed close of a written file.
	Sync bool
	// Warm touches free memory before each timed write.
	Warm bool
	// Worker is the command line of a process that calls Work.
	Worker []string
}

// Result is one measurement.
type Result struct {
	Op    Op    `json:"op"`
	Block int64 `json:"block"`
	Procs int   `json:"procs"`
	Size  int64 `json:"size"`
	// Transport and Registration carried the most bytes, and Share says which
	// part of them. For a local directory the transport is "posix".
	Transport    string  `json:"transport"`
	Registration string  `json:"registration"`
	Share        float64 `json:"share"`
	Seconds      float64 `json:"seconds"`
	// MBPerSecond is the total of all processes, in 10^6 bytes.
	MBPerSecond float64 `json:"mb_per_s"`
	// PeakRSS is that of the largest process, since it started.
	PeakRSS int64 `json:"peak_rss_bytes"`
}

// Run passes each result to report once it is verified. It removes its files
// however it ends.
func Run(ctx context.Context, c Config, report func(Result) error) (err error) {
	files, err := connect(ctx, c.Target)
	if err != nil {
		return err
	}
	defer files.close()
	c.Dir = path.Join(c.Dir, "thput-"+strings.ToLower(rand.Text()[:10]))
	// A cancelled mkdir might take effect all the same.
	lasting := context.WithoutCancel(ctx)
	if err := files.mkdir(lasting, c.Dir); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, files.removeAll(lasting, c.Dir)) }()
	for _, procs := range c.Procs {
		if err := c.runTeam(ctx, procs, report); err != nil {
			return err
		}
	}
	return nil
}

func (c Config) runTeam(ctx context.Context, procs int, report func(Result) error) error {
	t, err := startTeam(ctx, c.Worker, procs)
	if err != nil {
		return err
	}
	defer t.stop()
	for _, block := range c.Blocks {
		if err := t.prepare(job{Target: c.Target, Block: block, Size: c.Size, Sync: c.Sync}); err != nil {
			return err
		}
		for _, op := range []Op{Write, Read, Copy} {
			wanted := slices.Contains(c.Ops, op)
			if !wanted && op != Write { // the others need the file
				continue
			}
			if c.Warm && wanted && op != Read {
				warmMemory(c.Size * int64(procs))
			}
			outcomes, err := t.measure(op)
			if err == nil && wanted {
				err = report(c.summarize(op, block, outcomes))
			}
			if err != nil {
				return fmt.Errorf("%s in blocks of %d bytes: %w", op, block, err)
			}
		}
		if _, err := t.do(order{Step: finish}); err != nil {
			return err
		}
	}
	return nil
}

func (c Config) summarize(op Op, block int64, outcomes []outcome) Result {
	r := Result{Op: op, Block: block, Procs: len(outcomes), Size: c.Size, Transport: "posix", Registration: "none", Share: 1}
	start, end := outcomes[0].Start, outcomes[0].End
	var moved traffic
	var total uint64
	for _, o := range outcomes {
		start, end, r.PeakRSS = min(start, o.Start), max(end, o.End), max(r.PeakRSS, o.PeakRSS)
		for i, n := range o.Moved {
			moved[i] += n
			total += n
		}
	}
	r.Seconds = max(end-start, time.Nanosecond).Seconds()
	r.MBPerSecond = float64(c.Size) * float64(r.Procs) / 1e6 / r.Seconds
	if most := slices.Max(moved[:]); most > 0 {
		route := routes[slices.Index(moved[:], most)]
		r.Transport, r.Registration, r.Share = route.transport, route.registration, float64(most)/float64(total)
	}
	return r
}
