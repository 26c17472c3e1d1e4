package failover

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// workload is jobs on two mounts. No call of theirs may fail, and each leaves a
// trace from which a change that was lost, or made twice, shows.
type workload struct {
	t      *testing.T
	mounts [2]string
	// steps counts what each job has done, by its name and mount.
	steps   map[string]*[2]atomic.Int64
	inside  atomic.Int32
	cancel  context.CancelFunc
	running sync.WaitGroup
	// held is locked on the first mount throughout, and nameless is open there.
	held, nameless *os.File
}

func startWorkload(t *testing.T, c *cluster) *workload {
	w := &workload{t: t, mounts: [2]string{c.Mount().Dir, c.Mount().Dir}, steps: map[string]*[2]atomic.Int64{}}
	tc.Check(t, errors.Join(os.Mkdir(w.at(0, "new"), 0o755), os.Mkdir(w.at(0, "done"), 0o755), os.WriteFile(w.at(0, "counter"), []byte("0"), 0o644)))
	w.held, w.nameless = w.open(0, "held", 0), w.open(0, "nameless", 0)
	tc.Must(w.nameless.WriteString("still here"))(t)
	tc.Check(t, errors.Join(w.nameless.Sync(), os.Remove(w.at(1, "nameless")), lock(w.held, unix.F_OFD_SETLK, unix.F_WRLCK)))

	var ctx context.Context
	ctx, w.cancel = context.WithCancel(context.Background())
	for name, prepare := range map[string]func(mount int) func(step int64) error{"name": w.naming, "append": w.appending, "count": w.counting, "intrude": w.intruding} {
		steps := new([2]atomic.Int64)
		w.steps[name] = steps
		for mount := range w.mounts {
			job := prepare(mount)
			w.running.Go(func() {
				for ; ctx.Err() == nil; time.Sleep(15 * time.Millisecond) {
					if err := job(steps[mount].Load()); err != nil {
						t.Errorf("%s on mount %d, step %d: %v", name, mount, steps[mount].Load(), err)
						return
					}
					steps[mount].Add(1)
				}
			})
		}
	}
	t.Cleanup(w.stop)
	w.progress()
	return w
}

func (w *workload) at(mount int, format string, args ...any) string {
	return w.mounts[mount] + "/" + fmt.Sprintf(format, args...)
}

func (w *workload) open(mount int, name string, flags int) *os.File {
	f := tc.Must(os.OpenFile(w.at(mount, "%s", name), os.O_RDWR|os.O_CREATE|flags, 0o644))(w.t)
	w.t.Cleanup(func() { f.Close() })
	return f
}

func lock(f *os.File, command int, kind int16) error {
	for {
		if err := unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind}); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// naming makes changes that each fail if they take effect twice.
func (w *workload) naming(mount int) func(int64) error {
	return func(step int64) error {
		name := fmt.Sprint(mount, "-", step)
		dir, done := w.at(mount, "new/%s", name), w.at(mount, "done/%s", name)
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
		f, err := os.OpenFile(dir+"/file", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		if err != nil {
			return err
		}
		_, err = f.WriteString(name)
		return errors.Join(err, f.Close(), os.Rename(dir+"/file", done), os.Link(done, dir+"/link"), unix.Unlink(dir+"/link"), os.Remove(dir))
	}
}

func (w *workload) appending(mount int) func(int64) error {
	f := w.open(mount, "log", os.O_APPEND)
	return func(step int64) error {
		_, err := fmt.Fprintln(f, mount, step)
		if err == nil && step%8 == 0 {
			err = f.Sync()
		}
		return err
	}
}

// counting adds one to a number under a lock. The first mount dwells there, so
// that most faults find the lock held and waited for.
func (w *workload) counting(mount int) func(int64) error {
	f := w.open(mount, "counter", 0)
	return func(int64) error {
		if err := lock(f, unix.F_OFD_SETLKW, unix.F_WRLCK); err != nil {
			return err
		}
		if w.inside.Add(1) > 1 {
			return errors.New("the lock was granted twice")
		}
		text := make([]byte, 20)
		n, err := unix.Pread(int(f.Fd()), text, 0)
		if err != nil {
			return err
		}
		time.Sleep(time.Duration(1-mount) * 30 * time.Millisecond)
		count, err := strconv.Atoi(string(text[:n]))
		if err == nil {
			_, err = f.WriteAt(fmt.Append(nil, count+1), 0)
		}
		w.inside.Add(-1)
		return errors.Join(err, lock(f, unix.F_OFD_SETLK, unix.F_UNLCK))
	}
}

func (w *workload) intruding(mount int) func(int64) error {
	f := w.open(mount, "held", 0)
	return func(int64) error {
		if err := lock(f, unix.F_OFD_SETLK, unix.F_WRLCK); !errors.Is(err, unix.EAGAIN) {
			return fmt.Errorf("asking for a lock that is held: %v", err) //nolint:errorlint // it may be nil
		}
		return nil
	}
}

// progress waits until every job has done more, and ends the test if one has failed.
func (w *workload) progress() {
	w.t.Helper()
	for name, steps := range w.steps {
		for mount := range steps {
			goal := steps[mount].Load() + 5
			tc.Eventually(w.t, fmt.Sprintf("%s on mount %d goes on", name, mount), func() bool { return steps[mount].Load() >= goal || w.t.Failed() })
		}
	}
	if w.t.Failed() {
		w.t.FailNow()
	}
}

func (w *workload) stop() {
	w.cancel()
	w.running.Wait()
}

// audit stops the jobs, and checks their traces through a mount that has seen nothing yet.
func (w *workload) audit(c *cluster) {
	t := w.t
	w.stop()
	text := make([]byte, len("still here"))
	tc.Must(w.nameless.ReadAt(text, 0))(t)
	tc.Same(t, "the file without a name", text, []byte("still here"))
	for mount := range w.mounts {
		tc.Check(t, w.open(mount, "log", 0).Sync())
	}
	fresh := c.Mount().Dir
	read := func(name string) string { return string(tc.Must(os.ReadFile(fresh + "/" + name))(t)) }
	total := func(job string) int { return int(w.steps[job][0].Load() + w.steps[job][1].Load()) }

	if left, done := tc.Must(os.ReadDir(fresh+"/new"))(t), tc.Must(os.ReadDir(fresh+"/done"))(t); len(left) > 0 || len(done) != total("name") {
		t.Errorf("%v are left over, and %d of %d files are there", left, len(done), total("name"))
	}
	lines := strings.Split(strings.TrimSuffix(read("log"), "\n"), "\n")
	for mount := range w.mounts {
		for step := range w.steps["name"][mount].Load() {
			name := fmt.Sprint(mount, "-", step)
			var st unix.Stat_t
			if tc.Check(t, unix.Stat(fresh+"/done/"+name, &st)); read("done/"+name) != name || st.Nlink != 1 {
				t.Fatalf("%s holds %q, and has %d links", name, read("done/"+name), st.Nlink)
			}
		}
		own := slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return !strings.HasPrefix(line, fmt.Sprint(mount, " ")) })
		for step, line := range own {
			if line != fmt.Sprint(mount, step) {
				t.Fatalf("append %d of mount %d is %q", step, mount, line)
			}
		}
	}
	if len(lines) != total("append") || read("counter") != fmt.Sprint(total("count")) {
		t.Errorf("the log has %d of %d lines, and the counter is at %s of %d", len(lines), total("append"), read("counter"), total("count"))
	}
	c.clean()
	t.Logf("%d files, %d appends, %d counts, %d locks refused", total("name"), total("append"), total("count"), total("intrude"))
}
