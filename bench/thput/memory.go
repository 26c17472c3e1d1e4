package thput

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/size"
)

const maxWarm = 3 * size.GiB

// warmMemory touches and frees some more pages than a write is about to need. In
// a VM the first touch of a free page can cost five times a later one. A failure
// only leaves the pages cold.
func warmMemory(written int64) {
	n := min(3*min(written, maxWarm), maxWarm, kernelFigure("/proc/meminfo", "MemAvailable")/2)
	// Shared memory comes in the same small pages as a file on tmpfs.
	if b, err := unix.Mmap(-1, 0, int(n), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS|unix.MAP_POPULATE); err == nil {
		_ = unix.Munmap(b)
	}
}

// kernelFigure returns the bytes on a line such as "VmHWM: 12 kB", or zero.
func kernelFigure(file, name string) int64 {
	text, _ := os.ReadFile(file)
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	var kib int64
	_, _ = fmt.Sscan(rest, &kib)
	return kib * size.KiB
}
