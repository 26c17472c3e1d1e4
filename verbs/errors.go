package verbs

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
)

// ErrUnavailable means that RDMA cannot be used here. It comes wrapped with the
// cause and the fix: a build without cgo, no library, no device or no active port.
var ErrUnavailable = errors.New("RDMA is unavailable")

var (
	errClosed       = errors.New("already closed")
	errNotConnected = errors.New("the queue pair is not connected")
	errOutside      = errors.New("the buffer is not inside the region")
)

func unavailable(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrUnavailable, fmt.Errorf(format, args...))
}

func openError(device string, err error) error {
	switch {
	case errors.Is(err, syscall.ENODEV):
		return unavailable("libibverbs finds no device %q; check `rdma link`, /dev/infiniband (module ib_uverbs) and the device's provider (ibverbs-providers)", device)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, fs.ErrNotExist):
		return unavailable("open %s: %w; this user needs to read and write /dev/infiniband/uverbs*", device, err)
	default:
		return fmt.Errorf("open %s: %w", device, err)
	}
}

// byteSize prints as a person would write it, rounded to a tenth of its unit.
type byteSize int64

func (n byteSize) String() string {
	unit, name := byteSize(1), "B"
	for _, next := range []string{"KiB", "MiB", "GiB"} {
		if n >= unit<<10 {
			unit, name = unit<<10, next
		}
	}
	if n%unit == 0 {
		return fmt.Sprintf("%d %s", n/unit, name)
	}
	return fmt.Sprintf("%.1f %s", float64(n)/float64(unit), name)
}
