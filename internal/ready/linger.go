package ready

import (
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// spinTime is how long a thread looks without sleeping. Waking an idle
	// processor takes longer than a small call does.
	spinTime = 500 * time.Microsecond
	// lingerTime is how long it stays with the descriptor in all.
	lingerTime = time.Millisecond
	// sharedTurn is a yield in which another thread ran, which ends the spinning.
	sharedTurn = 10 * time.Microsecond
	// lostTurn is one that shows the processor to be wanted by a computation, to
	// which each further one would give a whole time slice. Then nobody spins for spinPause.
	lostTurn  = time.Millisecond
	spinPause = 100 * time.Millisecond
	// mostSkipped bounds how many waits go straight to parking after one that lingered in vain.
	mostSkipped = 64
)

var (
	// lingering is set while a goroutine lingers. It keeps its share of the
	// scheduler from all others meanwhile, so only one may.
	lingering atomic.Bool
	// spinFrom, since start, belongs to that goroutine.
	spinFrom time.Duration
	start    = time.Now()
)

// Habit learns whether lingering pays in one place. It is for one goroutine at a time.
type Habit struct{ misses, skip int }

// Pays reports whether to linger this time.
func (h *Habit) Pays() bool {
	if h.skip > 0 {
		h.skip--
		return false
	}
	return !lingering.Load() && runtime.GOMAXPROCS(0) > 1 && !crowded()
}

// Linger calls try until it reports true, for a moment, without giving the
// thread back to Go's scheduler. It reports whether try did. No waiter for d
// should be armed, or the gain is lost.
func (d *Descriptor) Linger(h *Habit, try func() bool) bool {
	if !lingering.CompareAndSwap(false, true) {
		return try()
	}
	defer lingering.Store(false)
	began := time.Since(start)
	spin := began > spinFrom
	for now := began; now-began < lingerTime; {
		if spin {
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		} else {
			left := unix.NsecToTimespec(int64(lingerTime - (now - began)))
			_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(d.number), Events: unix.POLLIN}}, &left, nil) // try finds out
		}
		took := time.Since(start) - now
		if spin && took > lostTurn {
			spinFrom = now + spinPause
		}
		if try() {
			h.misses = 0
			return true
		}
		now = time.Since(start)
		spin = spin && took < sharedTurn && now-began < spinTime
	}
	h.skip, h.misses = h.misses, min(2*h.misses+1, mostSkipped)
	return false
}

// FewCores reports whether handing bulk work to another thread is likely only to
// take a core from the process at the other end.
func FewCores() bool { return runtime.NumCPU() <= 2 }
