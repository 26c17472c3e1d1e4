package ready

import (
	"bytes"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A lone program, its mount and two servers can all be looking at descriptors.
	// A host is crowded once it has more threads that want to run than those and two for each processor.
	loneThreads = 4
	// countEvery is how often a process that would linger counts them.
	countEvery = 20 * time.Millisecond
)

// host tells how many threads want to run. Its zero value knows of none.
type host struct {
	load *os.File
	// processors are the host's, as the threads are, whichever this process may use.
	processors int
}

var thisHost = sync.OnceValue(func() host {
	online, _ := os.ReadFile("/sys/devices/system/cpu/online")
	last, err := strconv.Atoi(string(bytes.TrimSpace(online[bytes.LastIndexAny(online, ",-")+1:])))
	if err != nil {
		return host{}
	}
	load, _ := os.Open("/proc/loadavg") // reading nil fails
	return host{load, last + 1}
})

// count is the latest answer of crowded, and until when it holds.
var count struct {
	until   atomic.Int64
	crowded atomic.Bool
}

// crowded reports whether threads queue for the processors. None is then idle, so
// there is no wake-up to save, and each look at a descriptor is taken from real work.
func crowded() bool {
	now, until := time.Since(start), count.until.Load()
	if int64(now) >= until && count.until.CompareAndSwap(until, int64(now+countEvery)) {
		count.crowded.Store(thisHost().crowded())
	}
	return count.crowded.Load()
}

func (h host) crowded() bool {
	var line [128]byte
	n, _ := h.load.ReadAt(line[:], 0) // it ends early
	before, _, _ := bytes.Cut(line[:n], []byte("/"))
	running, _ := strconv.Atoi(string(before[bytes.LastIndexByte(before, ' ')+1:]))
	return running > loneThreads+2*h.processors
}
