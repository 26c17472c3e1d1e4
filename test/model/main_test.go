// Package model runs random operations on a mount and on tmpfs, and compares
// the results. For a long run:
//
//	go test ./test/model -timeout 0 -seed 7 -duration 15m
package model

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/kv/stores"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

var (
	seed     = flag.Uint64("seed", 1, "the seed of the random operations")
	duration = flag.Duration("duration", 0, "how long each test runs in each mode, in place of a fixed number of rounds")
)

func TestMain(m *testing.M) { tc.Main(m) }

// mode is one way to run a model.
type mode struct {
	option    string
	metaFlags []string
	// half says which half of a brief run's seeds it plays.
	half uint64
}

// everyMode runs a test on Pebble with the page cache and without, and on each other store.
func everyMode(t *testing.T, test func(*testing.T, mode)) {
	tc.NeedRoot(t)
	for i, option := range []string{"defaults", "direct_io"} {
		t.Run(option, func(t *testing.T) { test(t, mode{option, nil, uint64(i)}) })
	}
	for i, store := range []stores.Kind{stores.Postgres, stores.Etcd} {
		t.Run(string(store), func(t *testing.T) { test(t, mode{"defaults", teststore.Flags(t, store), uint64(1 - i)}) })
	}
}

// reference returns a local file system with the mount's own flags.
func reference(t *testing.T) string {
	dir := tc.TempDir(t, true)
	tc.Check(t, unix.Mount("reference", dir, "tmpfs", unix.MS_NOATIME|unix.MS_NODEV|unix.MS_NOSUID, "mode=755"))
	t.Cleanup(func() { tc.Unmount(dir) })
	return dir
}

// round is a history that starts from nothing, and depends only on its seed.
type round struct {
	*rand.Rand
	t       *testing.T
	name    string
	history []string
}

// rounds plays its half of count seeds, or as many as fit in -duration.
func (m mode) rounds(t *testing.T, count uint64, play func(*round)) {
	i, first := uint64(0), *seed
	if *duration == 0 {
		first += m.half * count / 2
	}
	for start := time.Now(); *duration == 0 && i < count/2 || time.Since(start) < *duration; i++ {
		r := &round{Rand: rand.New(rand.NewPCG(first+i, 0)), t: t, name: fmt.Sprint("seed", first+i)}
		r.play(play)
	}
	t.Logf("%d rounds", i)
}

func (r *round) play(play func(*round)) {
	defer func() {
		if r.t.Failed() {
			r.t.Logf("%s, after:\n%s", r.name, strings.Join(r.history[max(len(r.history)-25, 0):], "\n"))
		}
	}()
	play(r)
}

func (r *round) note(format string, args ...any) {
	r.history = append(r.history, fmt.Sprintf(format, args...))
}

func (r *round) agree(what, mount, local string) {
	r.t.Helper()
	if mount != local {
		r.t.Fatalf("%s differs\nmount: %s\nlocal: %s", what, mount, local)
	}
}

func pick[T any](r *round, choices ...T) T { return choices[r.IntN(len(choices))] }
