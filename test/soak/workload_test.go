package soak

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/client"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/timing"
)

// workload is chores on a fixed set of files. None of their calls may fail.
type workload struct {
	*site
	library *client.Client
	files   []*file
	chores  []*chore
	recalls atomic.Int64
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// file belongs to one chore, until the workload has stopped.
type file struct {
	path  string
	model []byte
}

// chore takes a step, and then rests for about so many times the site's rest.
type chore struct {
	name  string
	rests time.Duration
	step  func(*rand.Rand) error
	steps atomic.Int64
}

func startWorkload(s *site) *workload {
	w := &workload{site: s, library: tc.Dial(s.t, s.ConfigFile, &client.Options{Transport: s.transport})}
	const large, small = 2<<20 + 300_000, 200_000

	w.chores = []*chore{
		{name: "edit /cloud", rests: 1, step: w.editing(w.create("/cloud/edited", 6, large))},
		{name: "edit /plain", rests: 1, step: w.editing(w.create("/plain/edited", 3, large))},
		{name: "edit open files", rests: 1, step: w.editingOpen(w.create("/cloud/open", len(s.mounts), large))},
		{name: "replace", rests: 1, step: w.replacing(append(w.create("/cloud/replaced", 4, small), w.create("/plain/replaced", 4, small)...))},
		{name: "job", rests: 2, step: w.jobs(w.create("/plain/input", 8, small), w.create("/plain/more", 8, small), w.create("/cloud/input", 8, small))},
		{name: "release", rests: 3, step: w.releasing()},
	}
	var ctx context.Context
	ctx, w.cancel = context.WithCancel(context.Background())
	for i, c := range w.chores {
		w.running.Go(func() {
			for luck := dice(uint64(1 + i)); timing.Sleep(ctx, time.Duration(luck.Int64N(int64(2*c.rests*s.rest)))) == nil; c.steps.Add(1) {
				if err := c.step(luck); err != nil {
					s.t.Errorf("%s, step %d: %v", c.name, c.steps.Load(), err)
					return
				}
			}
		})
	}
	s.t.Cleanup(w.stop)
	return w
}

func (w *workload) create(prefix string, count, size int) (files []*file) {
	for i := range count {
		f := &file{fmt.Sprint(prefix, i), tc.Bytes(uint64(len(w.files)), size)}
		tc.Check(w.t, w.library.WriteFile(w.t.Context(), f.path, f.model, 0o644))
		files, w.files = append(files, f), append(w.files, f)
	}
	return files
}

// open goes through either mount, or package client.
func (w *workload) open(f *file, luck *rand.Rand) (tc.File, error) {
	if way := luck.IntN(len(w.mounts) + 1); way < len(w.mounts) {
		return os.OpenFile(w.mounts[way].Dir+f.path, os.O_RDWR, 0)
	}
	return w.library.OpenFile(context.Background(), f.path, os.O_RDWR, 0)
}

func (f *file) edit(open tc.File, luck *rand.Rand) error {
	for range 1 + luck.IntN(4) {
		if err := tc.Edit(open, f.model, luck); err != nil {
			return fmt.Errorf("%s: %w", f.path, err)
		}
	}
	return nil
}

func (f *file) compare(open io.ReaderAt) error {
	got := make([]byte, len(f.model)+1)
	n, err := open.ReadAt(got, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if !bytes.Equal(got[:n], f.model) {
		return fmt.Errorf("%s: its %d bytes are not the %d that were written", f.path, n, len(f.model))
	}
	return nil
}

// editing prefers the first files, so that the last grow cold.
func (w *workload) editing(files []*file) func(*rand.Rand) error {
	return func(luck *rand.Rand) error {
		f := files[luck.IntN(1+luck.IntN(len(files)))]
		open, err := w.open(f, luck)
		if err != nil {
			return err
		}
		if luck.IntN(8) == 0 {
			return errors.Join(f.compare(open), open.Close())
		}
		return errors.Join(f.edit(open, luck), open.Close())
	}
}

// editingOpen keeps a file open on each mount for the whole run.
func (w *workload) editingOpen(files []*file) func(*rand.Rand) error {
	var open []*os.File
	for i, f := range files {
		open = append(open, tc.Must(os.OpenFile(w.mounts[i].Dir+f.path, os.O_RDWR, 0))(w.t))
		w.t.Cleanup(func() { open[i].Close() })
	}
	return func(luck *rand.Rand) error {
		i := luck.IntN(len(files))
		return errors.Join(files[i].edit(open[i], luck), open[i].Sync())
	}
}

// replacing goes through ever new names and inodes, of which nothing may stay behind.
func (w *workload) replacing(files []*file) func(*rand.Rand) error {
	return func(luck *rand.Rand) error {
		f, mount := files[luck.IntN(len(files))], w.mounts[luck.IntN(len(w.mounts))].Dir
		old, err := w.open(f, luck)
		if err != nil {
			return err
		}
		dir, next := fmt.Sprint(mount, f.path, "-", luck.Uint64()), tc.Bytes(luck.Uint64(), 1+luck.IntN(200_000))
		err = errors.Join(os.Mkdir(dir, 0o755), os.WriteFile(dir+"/next", next, 0o644), os.Rename(dir+"/next", mount+f.path), os.Remove(dir), f.compare(old), old.Close())
		f.model = next
		return err
	}
}

// dial tries again while gfmd is down. A new client soon gives up on an address that
// refuses it, as that is more often a mistake than a restart.
func (w *workload) dial(ctx context.Context, o *client.Options) (*client.Client, error) {
	for until := time.Now().Add(timing.Deadline); ; {
		if c, err := client.Dial(ctx, w.ConfigFile, o); !errors.Is(err, syscall.ECONNREFUSED) || time.Now().After(until) {
			return c, err
		}
	}
}

// jobs starts a client on some node, which reads the inputs of its type in order.
// Now and then an input changes, so that its cached copies are stale.
func (w *workload) jobs(types ...[]*file) func(*rand.Rand) error {
	return func(luck *rand.Rand) (err error) {
		ctx, kind := context.Background(), luck.IntN(len(types))
		job, err := w.dial(ctx, &client.Options{Transport: w.transport, Near: tc.Name(luck.IntN(servers)), JobType: fmt.Sprint("type", kind)})
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, job.Close()) }()
		for _, f := range types[kind] {
			open, err := job.Open(ctx, f.path)
			if err != nil {
				return err
			}
			if err := errors.Join(f.compare(open), open.Close()); err != nil {
				return err
			}
			time.Sleep(w.rest / 10) // it computes
		}
		if luck.IntN(4) > 0 {
			return nil
		}
		return w.editing(types[kind])(luck)
	}
}

// releasing makes stubs of files that are in use, and recalls some. Either command
// may lose to a write or to a fault.
func (w *workload) releasing() func(*rand.Rand) error {
	return func(luck *rand.Rand) error {
		path := fmt.Sprint([]string{"/cloud/edited", "/cloud/input"}[luck.IntN(2)], luck.IntN(6))
		verbs := []string{"release", "recall"}[:1+min(luck.IntN(3), 1)]
		for _, verb := range verbs {
			switch _, stderr, status := w.Try("cloud", verb, path); {
			case status == 1:
				return nil
			case status != 0:
				return fmt.Errorf("%s %s: status %d: %s", verb, path, status, stderr)
			case verb == "recall":
				w.recalls.Add(1)
			}
		}
		return nil
	}
}

// progress waits until every chore has ended a step, and ends the test if one has failed.
func (w *workload) progress() {
	w.t.Helper()
	var before []int64
	for _, c := range w.chores {
		before = append(before, c.steps.Load())
	}
	for i, c := range w.chores {
		tc.Eventually(w.t, c.name+" goes on", func() bool { return c.steps.Load() > before[i] || w.t.Failed() })
	}
	if w.t.Failed() {
		w.t.FailNow()
	}
}

func (w *workload) stop() {
	w.cancel()
	w.running.Wait()
}

func (w *workload) String() string {
	steps := map[string]int64{}
	for _, c := range w.chores {
		steps[c.name] = c.steps.Load()
	}
	return fmt.Sprint(steps)
}
