// Command fill makes empty files f0, f1 and so on in a directory of the cluster
// that $FURROW_CONFIG names, for scripts/bench/names.py. A mount would be slower:
// the kernel lets one create at a time into a directory.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/client"
)

// atOnce is enough creates in flight to fill gfmd's group commits.
const atOnce = 64

func main() {
	dir, files := flag.String("dir", "/", "the directory"), flag.Int64("files", 0, "how many files to make")
	flag.Parse()
	if err := fill(context.Background(), *dir, *files); err != nil {
		log.Fatal(err)
	}
}

func fill(ctx context.Context, dir string, files int64) error {
	c, err := client.Dial(ctx, "", nil)
	if err != nil {
		return err
	}
	defer c.Close()
	var taken atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range atOnce {
		group.Go(func() error {
			for n := taken.Add(1); n <= files; n = taken.Add(1) {
				f, err := c.OpenFile(ctx, fmt.Sprintf("%s/f%d", dir, n-1), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
				if err != nil {
					return err
				}
				if err := f.Close(); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}
