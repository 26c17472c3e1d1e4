//go:build rdma

package verbs

import (
	"bytes"
	"errors"
	"runtime/debug"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func TestRDMARegisterUnderGC(t *testing.T) {
	l := newLink(t, 4)
	stop := make(chan struct{})
	var collector, callers sync.WaitGroup
	collector.Go(func() {
		for {
			select {
			case <-stop:
				return
			default:
				debug.FreeOSMemory() // collects, and gives free pages back to the kernel
			}
		}
	})
	transfer := func(size int) error {
		src, err := l.server.Register(make([]byte, size), Local)
		if err != nil {
			return err
		}
		dst, err := l.client.Register(make([]byte, size), offered)
		if err != nil {
			return errors.Join(err, src.Close())
		}
		err = roundTrip(l.active, src, src.Bytes(), dst, dst.Bytes())
		return errors.Join(err, src.Close(), dst.Close())
	}
	for _, size := range []int{9, 1000, 40_000, 300_000} {
		callers.Go(func() {
			for i := range 15 {
				if err := transfer(size + i); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	callers.Wait()
	close(stop)
	collector.Wait()
}

func TestRDMAWriteAfterDeregistration(t *testing.T) {
	l := newLink(t, 1)
	src, buf := alloc(t, l.server, 64<<10, Local), make([]byte, 64<<10)
	dst, err := l.client.Register(buf, offered)
	ok(t, err)
	to := dst.Remote(buf)
	ok(t, roundTrip(l.active, src, src.Bytes(), dst, buf))
	ok(t, dst.Close())
	clear(buf)
	wantError(t, l.active.Write(src, src.Bytes(), to), "remote access error")
	if !isZero(buf) {
		t.Error("the memory changed")
	}
}

func TestRDMAReadOnlyMemory(t *testing.T) {
	l := newLink(t, 1)
	buf, err := unix.Mmap(-1, 0, 8192, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	ok(t, err)
	t.Cleanup(func() { ok(t, unix.Munmap(buf)) })
	ok(t, unix.Mprotect(randomize(buf), unix.PROT_READ))

	if _, err := l.client.Register(buf, Local); !errors.Is(err, unix.EFAULT) {
		t.Fatalf("registering read-only memory for writing gave %v, want EFAULT", err)
	}
	src, err := l.client.Register(buf, RemoteRead)
	ok(t, err)
	closeAtEnd(t, src)
	dst := alloc(t, l.server, len(buf), Local)
	ok(t, l.active.Read(dst, dst.Bytes(), src.Remote(buf)))
	if !bytes.Equal(dst.Bytes(), buf) {
		t.Error("read other bytes")
	}
}
