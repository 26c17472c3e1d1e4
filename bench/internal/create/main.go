// Command create has many clients, each with a connection and a lease of its own,
// make files in the cluster that $FURROW_CONFIG names, for scripts/bench/stores.py.
// It prints "started" when all are connected, and at the end a line of JSON.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

var (
	clients  = flag.Int("clients", 64, "how many clients")
	duration = flag.Duration("duration", time.Hour, "when to stop")
	files    = flag.Int64("files", math.MaxInt64, "after how many files to stop")
	size     = flag.Int("size", 0, "bytes to write to each file, under a lock")
	mknod    = flag.Bool("mknod", false, "make each file with one call, and do not open it")
)

type result struct {
	Files   int64   `json:"files"`
	Seconds float64 `json:"seconds"`
	// Longest is the most seconds that one file took.
	Longest float64 `json:"longest"`
}

// maker is one client, with a directory of its own.
type maker struct {
	make  func(name string) error
	close func() error
}

func main() {
	flag.Parse()
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	dial, all := dialOpening, make([]maker, *clients)
	if *mknod {
		dial = dialMknod
	}
	for i := range all {
		if all[i], err = dial(ctx, fmt.Sprint(i)); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, all[i].close()) }()
	}
	fmt.Println("started")
	var begun, made atomic.Int64
	var group errgroup.Group
	longest, start := make([]float64, len(all)), time.Now()
	for i, m := range all {
		group.Go(func() error {
			for ; time.Since(start) < *duration && begun.Add(1) <= *files; made.Add(1) {
				asked := time.Now()
				if err := m.make(fmt.Sprintf("%016x", rand.Uint64())); err != nil {
					return err
				}
				longest[i] = max(longest[i], time.Since(asked).Seconds())
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(result{made.Load(), time.Since(start).Seconds(), slices.Max(longest)})
}

func dialOpening(ctx context.Context, dir string) (maker, error) {
	c, err := client.Dial(ctx, "", nil)
	if err != nil {
		return maker{}, err
	}
	return maker{close: c.Close, make: func(name string) error {
		f, err := c.OpenFile(ctx, dir+"/"+name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		if *size > 0 {
			if err = f.Lock(client.LockExclusive, 0, int64(*size)); err == nil {
				_, err = f.Write(make([]byte, *size))
			}
		}
		return errors.Join(err, f.Close())
	}}, c.Mkdir(ctx, dir, 0o755)
}

func dialMknod(ctx context.Context, dir string) (maker, error) {
	cluster, err := config.Load("")
	if err != nil {
		return maker{}, err
	}
	e, err := engine.Dial(ctx, cluster, engine.Options{})
	if err != nil {
		return maker{}, err
	}
	caller := engine.Process()
	made, err := e.Make(ctx, caller, &pb.MakeRequest{Dir: uint64(id.Root), Name: []byte(dir), Mode: syscall.S_IFDIR | 0o755})
	return maker{close: func() error { return e.Close(ctx) }, make: func(name string) error {
		_, err := e.Make(ctx, caller, &pb.MakeRequest{Dir: made.Ino, Name: []byte(name), Mode: syscall.S_IFREG | 0o644})
		return err
	}}, err
}
