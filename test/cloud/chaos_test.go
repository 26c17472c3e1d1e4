package cloud

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var kills = flag.Int("kills", 3, "how many servers the chaos test kills")

// Files that are twice the size of the cluster are changed all over, so that runs,
// releases and recalls never stop, while servers are killed.
func TestChaosInAFullCluster(t *testing.T) {
	s := newSite(t, tc.Flags{Servers: 2, Data: []string{"--capacity", "16MiB", "--snapshot-space", "4MiB"}})
	s.add("--window", "1s", "--keep", "2")
	ctx, stop := context.WithCancel(t.Context())
	writers, ctx := errgroup.WithContext(ctx)
	defer func() { stop(); tc.Check(t, writers.Wait()) }()
	want := files{}
	var edits atomic.Int64
	for i := range uint64(3) {
		name, luck := fmt.Sprint("f", i), rand.New(rand.NewPCG(*seed, i))
		f, model := s.open("/t/"+name), tc.Bytes(i, 16*mebibyte)
		want[name] = model
		writers.Go(func() error {
			_, err := f.Write(model)
			for ; err == nil && ctx.Err() == nil; edits.Add(1) {
				err = tc.Edit(f, model, luck)
			}
			return errors.Join(err, f.Close())
		})
	}
	progress := func() {
		goal := edits.Load() + 40
		tc.Eventually(t, "the writers get on", func() bool { return edits.Load() > goal || ctx.Err() != nil })
	}
	everyone := append([]*tc.Process{s.Meta}, s.Servers...)
	for i := range *kills {
		progress()
		everyone[i%len(everyone)].Kill()
		everyone[i%len(everyone)].Start()
	}
	progress()
	stop()
	tc.Check(t, writers.Wait())
	s.sync()
	want.in(t, s.export(0))
	for name, data := range want {
		s.holds("/t/"+name, data)
	}
	s.Run("fsck")
}
