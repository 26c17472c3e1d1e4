package cloud

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// history is the states that a tree has had between runs.
type history struct {
	*site
	states []files
}

// change rewrites one file, on both servers, adds one and removes another.
func (h *history) change() files {
	n, now := len(h.states), files{}
	if n > 0 {
		now = maps.Clone(h.states[n-1])
		tc.Check(h.t, h.c.Remove(h.t.Context(), fmt.Sprint("/t/new", n-1)))
		delete(now, fmt.Sprint("new", n-1))
	}
	for name, size := range map[string]int{"rewritten": 2 * mebibyte, fmt.Sprint("new", n): 1000} {
		now[name] = tc.Bytes(uint64(n), size)
		h.write("/t/"+name, now[name])
	}
	h.states = append(h.states, now)
	return now
}

// audit checks that each run in the bucket is whole, and one of the states; it returns the latest's.
func (h *history) audit() (latest int) {
	h.t.Helper()
	runs := func() []uint64 { return tc.Must(h.archive().Runs(h.t.Context()))(h.t) }
	for _, number := range runs() {
		dir, err := h.exportHere(number)
		// A run that is collected meanwhile loses its manifest first.
		if err != nil {
			if slices.Contains(runs(), number) {
				h.t.Fatalf("run %d is damaged: %v", number, err)
			}
			continue
		}
		_, err = fmt.Sscanf(tc.Must(os.ReadDir(dir))(h.t)[0].Name(), "new%d", &latest)
		tc.Check(h.t, err)
		h.states[latest].in(h.t, dir)
		tc.Check(h.t, os.RemoveAll(dir))
	}
	return latest
}

func newHistory(t *testing.T) *history {
	h := &history{site: newSite(t, tc.Flags{Servers: 2})}
	h.change()
	h.add("--keep", "2")
	h.change()
	h.sync()
	return h
}

// tidy checks that, in the end, the bucket holds nothing but what the latest run needs.
func (h *history) tidy() {
	h.t.Helper()
	h.Run("rm", "/t/rewritten", fmt.Sprint("/t/new", len(h.states)-1))
	h.add("--keep", "1")
	tc.Eventually(h.t, "all else is collected", func() bool {
		h.sync()
		return len(h.s3.Objects(prefix+"/data")) == 0 && len(h.s3.Objects(prefix+"/pages")) == 1
	})
}

// runUntil makes changes and runs until one has reached a step: not every run has data to collect.
func (h *history) runUntil(reached <-chan struct{}) (wait func()) {
	h.t.Helper()
	for range 5 {
		h.change()
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			h.Try("cloud", "sync", "/t")
		}()
		select {
		case <-reached:
			return func() { <-ended }
		case <-ended:
		}
	}
	h.t.Fatal("no run has come to the step")
	return nil
}

func TestKillingAServerAtEachStep(t *testing.T) {
	// A step is a request of a run, and whether the bucket has carried it out.
	steps := []struct {
		request string
		done    bool
	}{
		{"LIST /owners/", false}, {"PUT /data/", false}, {"PUT /data/", true}, {"PUT /pages/", true}, {"PUT /runs/", false}, {"PUT /runs/", true},
		{"LIST /data/", false}, {"DELETE /runs/", true}, {"DELETE /data/", true}, {"DELETE /pages/", true},
	}
	for _, victim := range []string{"gfmd", "gfsd"} {
		t.Run(victim, func(t *testing.T) {
			h := newHistory(t)
			p := map[string]*tc.Process{"gfmd": h.Meta, "gfsd": h.Servers[0]}[victim]
			for _, step := range steps {
				t.Log(step)
				wait := h.runUntil(h.s3.Hold(step.request, step.done))
				want := h.states[len(h.states)-1]
				if p.Kill(); victim == "gfmd" {
					h.noSnapshots()
				}
				h.audit()
				// What was held arrives after the server is back.
				p.Start()
				h.s3.Heal()
				wait()
				h.sync()
				tc.Equal(t, "the state in the bucket", h.audit(), len(h.states)-1)
				h.noSnapshots()
				h.holds("/t/rewritten", want["rewritten"])
			}
			h.Run("fsck")
			h.tidy()
		})
	}
}

func TestASnapshotExpiresWhileGfmdHangs(t *testing.T) {
	s := newSite(t, tc.Flags{Meta: []string{"--server-lease", "2s"}})
	s.add()
	s.write("/t/f", []byte("data"))
	reached := s.s3.Hold("PUT /data/", false)
	wait := s.Background("cloud", "sync", "/t")
	<-reached
	s.Meta.Signal(syscall.SIGSTOP)
	s.noSnapshots()
	s.Meta.Signal(syscall.SIGCONT)
	s.s3.Heal()
	wait()
	s.sync()
	files{"f": []byte("data")}.in(t, s.export(0))
}

func slow(w http.ResponseWriter, r *http.Request, next http.Handler) {
	time.Sleep(50 * time.Millisecond)
	next.ServeHTTP(w, r)
}

func TestPassingTroubleIsRiddenOut(t *testing.T) {
	for name, fault := range map[string]testbucket.Fault{
		"down": testbucket.Down, "unanswered": testbucket.Unanswered, "slow": slow, "throttling": testbucket.Throttle,
		"failing": testbucket.Refuse(500, "InternalError", ""), "cut": testbucket.Cut, "short": testbucket.Short, "wrong": testbucket.Wrong,
	} {
		t.Run(name, func(t *testing.T) {
			h := newHistory(t)
			want := h.change()
			h.s3.Inject("", testbucket.FirstTries(1, fault))
			// A listing has no checksum, so a wrong one can fail a run; the next is sound.
			tc.Eventually(t, "a release succeeds", func() bool { _, _, status := h.Try("cloud", "release", "/t"); return status == 0 })
			tc.Equal(t, "stubs", h.stubs("/t/rewritten"), "SS")
			h.s3.Inject("", testbucket.FirstTries(1, fault))
			h.holds("/t/rewritten", want["rewritten"])
			tc.Equal(t, "the state in the bucket", h.audit(), len(h.states)-1)
			dir := tc.TempDir(t, true)
			h.s3.Inject("GET", testbucket.FirstTries(1, fault))
			h.Run("cloud", "export", url, dir, "--endpoint", h.s3.Endpoint)
			want.in(t, dir)
		})
	}
}

func TestLastingTroubleLosesNothing(t *testing.T) {
	for name, fault := range map[string]testbucket.Fault{
		"down": testbucket.Down, "refusing": testbucket.Refuse(403, "AccessDenied", ""), "short": testbucket.Short, "wrong": testbucket.Wrong,
	} {
		t.Run(name, func(t *testing.T) {
			h := newHistory(t)
			stub := h.states[1]["rewritten"]
			h.Run("cloud", "release", "/t")
			h.s3.Inject("/data/", fault)
			if _, err := h.c.ReadFile(t.Context(), "/t/rewritten"); !errors.Is(err, syscall.EIO) {
				t.Fatalf("reading a stub: %v", err)
			}
			f := h.open("/t/rewritten")
			if _, err := f.WriteAt([]byte("x"), 0); !errors.Is(errors.Join(err, f.Close()), syscall.EIO) {
				t.Fatal("a write to a stub did not fail with EIO")
			}
			tc.Equal(t, "stubs", h.stubs("/t/rewritten"), "SS")

			unsynced := tc.Bytes(7, 1000)
			h.write("/t/new1", unsynced)
			h.fails("", "cloud", "release", "/t/new1")
			tc.Equal(t, "a file that is not verified in the bucket", h.stubs("/t/new1"), "-")
			h.holds("/t/new1", unsynced)
			h.noSnapshots()

			h.s3.Heal()
			tc.Eventually(t, "the stub can be read", func() bool { _, err := h.c.ReadFile(t.Context(), "/t/rewritten"); return err == nil })
			h.holds("/t/rewritten", stub)
			h.sync()
			h.Run("cloud", "release", "/t")
			files{"rewritten": stub, "new1": unsynced}.in(t, h.export(0))
			h.Run("fsck")
		})
	}
}

func TestWhatTheBucketLosesIsNotReleased(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.add()
	want := files{"forgotten": tc.Bytes(1, 5000)}
	s.write("/t/forgotten", want["forgotten"])
	s.Admin().Settled("/t/forgotten", 1)
	s.s3.Inject("PUT /data/", testbucket.Forget)
	s.sync()
	s.s3.Heal()
	s.fails("does not exist", "cloud", "release", "/t")
	tc.Equal(t, "stubs", s.stubs("/t/forgotten"), "-")
	s.sync()
	want.in(t, s.export(0))

	tc.Flip(t, s.s3.Objects(prefix + "/data")[0], 100)
	dir := tc.TempDir(t, true)
	s.fails("forgotten", "cloud", "export", url, dir, "--endpoint", s.s3.Endpoint)
	files{}.in(t, dir)
	s.fails("damaged", "cloud", "release", "/t")
	s.Run("cloud", "release", "/t")
	tc.Equal(t, "stubs", s.stubs("/t/forgotten"), "S")
	s.holds("/t/forgotten", want["forgotten"])
}

func TestLocalDamageNeverReachesTheBucket(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.add()
	s.write("/t/f", tc.Bytes(1, 5000))
	admin := s.Admin()
	tc.Flip(t, admin.File("s0", admin.Settled("/t/f", 1)[0]), tc.DataOffset+4500)
	s.fails(`cannot read "/t/f"`, "cloud", "sync", "/t")
	files{}.in(t, s.export(0))
}

func TestKillingAServerDuringARecall(t *testing.T) {
	s := newSite(t, tc.Flags{})
	data := tc.Bytes(1, mebibyte)
	s.write("/t/f", data)
	s.add()
	for _, victim := range []*tc.Process{s.Meta, s.Servers[0]} {
		s.Run("cloud", "release", "/t")
		reached := s.s3.Hold("GET /data/", true)
		wait := s.Background("cloud", "recall", "/t/f")
		<-reached
		victim.Kill()
		victim.Start()
		s.s3.Heal()
		s.holds("/t/f", data)
		if stderr, status := wait(); status != 0 {
			t.Fatal(stderr)
		}
		s.Run("fsck")
	}
}

func TestAWriteThatRacesAReleaseWins(t *testing.T) {
	s := newSite(t, tc.Flags{})
	data := tc.Bytes(1, mebibyte)
	s.write("/t/f", data)
	s.add()
	// The write comes after the chunk has been found fit, and been read back.
	reached := s.s3.Hold("GET /data/", true)
	wait := s.Background("cloud", "release", "/t/f")
	<-reached
	f := s.open("/t/f")
	tc.Must(f.WriteAt(data[:copy(data, "winner")], 0))(t)
	tc.Check(t, f.Close())
	s.Admin().Settled("/t/f", 1)
	s.s3.Heal()
	if stderr, status := wait(); status != 1 || !strings.Contains(stderr, "changed since the run") {
		t.Fatalf("status %d: %s", status, stderr)
	}
	tc.Equal(t, "stubs", s.stubs("/t/f"), "-")
	s.holds("/t/f", data)

	// And at any other moment, through a descriptor that stays open.
	f, released := s.open("/t/f"), make(chan struct{})
	go func() {
		defer close(released)
		for range 25 {
			s.Try("cloud", "release", "/t/f")
		}
	}()
	for i, racing := 0, true; racing; i++ {
		select {
		case <-released:
			racing = false
		case <-time.After(time.Duration(i%40) * 3 * time.Millisecond):
		}
		at := i * 4099 % (mebibyte - 100)
		tc.Must(f.WriteAt(data[at:][:copy(data[at:], tc.Bytes(uint64(i), 100))], int64(at)))(t)
		if i%3 == 0 {
			tc.Check(t, f.Sync())
		}
	}
	tc.Check(t, f.Close())
	s.holds("/t/f", data)
	s.sync()
	files{"f": data}.in(t, s.export(0))
}

func TestTheBucketStandsInForLostCopies(t *testing.T) {
	s := newSite(t, tc.Flags{Servers: 2, Meta: []string{"--server-lease", "2s"}})
	data, admin := tc.Bytes(1, 2*mebibyte), s.Admin()
	s.write("/t/f", data)
	chunks := admin.Settled("/t/f", 1)
	s.add()
	for _, c := range chunks {
		if c.Replicas[0] == "s0" {
			tc.Flip(t, admin.File("s0", c), tc.DataOffset+4500)
		}
	}
	s.Servers[1].Kill()
	s.holds("/t/f", data)
	s.Run("fsck")
}
