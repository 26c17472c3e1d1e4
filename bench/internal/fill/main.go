// Command fill makes empty files f0, f1 and so on in the top directory of the
// cluster that $FURROW_CONFIG names, for scripts/bench/names.py. A mount would be
// slower: the kernel lets one create at a time into a directory.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// atOnce is enough creates in flight to fill gfmd's group commits.
const atOnce = 64

func main() {
	files := flag.Int64("files", 0, "how many files to make")
	flag.Parse()
	if err := fill(context.Background(), *files); err != nil {
		log.Fatal(err)
	}
}

// fill uses mknod, which needs no open and no close.
func fill(ctx context.Context, files int64) error {
	cluster, err := config.Load("")
	if err != nil {
		return err
	}
	e, err := engine.Dial(ctx, cluster, engine.Options{})
	if err != nil {
		return err
	}
	var taken atomic.Int64
	caller := engine.Process()
	var group errgroup.Group
	for range atOnce {
		group.Go(func() (err error) {
			for n := taken.Add(1); n <= files && err == nil; n = taken.Add(1) {
				_, err = e.Make(ctx, caller, &pb.MakeRequest{Dir: uint64(id.Root), Name: fmt.Append(nil, "f", n-1), Mode: syscall.S_IFREG | 0o644})
			}
			return err
		})
	}
	return errors.Join(group.Wait(), e.Close(ctx))
}
