package rpc

import (
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Buffer is memory outside the Go heap that stays registered between calls,
// with each server that it is used with. That is safe only because its pages
// cannot change under the registration, as those of the heap can.
type Buffer struct {
	links  *Links
	memory []byte
}

type buffers struct {
	mu  sync.RWMutex
	all []*Buffer
}

// NewBuffer returns a buffer of zeros. A payload that lies within it needs
// neither a copy nor a registration of its own.
func (ls *Links) NewBuffer(size int) (*Buffer, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("allocate a buffer of %d bytes: %w", size, err)
	}
	b := &Buffer{links: ls, memory: memory}
	ls.buffers.mu.Lock()
	defer ls.buffers.mu.Unlock()
	ls.buffers.all = append(ls.buffers.all, b)
	return b, nil
}

// Bytes returns the memory, which is valid until Close.
func (b *Buffer) Bytes() []byte { return b.memory }

// Close frees the buffer. No call may be using it.
func (b *Buffer) Close() error {
	bs, p := &b.links.buffers, b.links.pins
	bs.mu.Lock()
	defer bs.mu.Unlock()
	i := slices.Index(bs.all, b)
	if i < 0 {
		return nil
	}
	bs.all = slices.Delete(bs.all, i, i+1)
	p.mu.Lock()
	p.evictIdle(func(x *pin) bool { return x.buffer == b })
	p.mu.Unlock()
	return unix.Munmap(b.memory)
}

func (bs *buffers) holding(part []byte) *Buffer {
	start := uintptr(unsafe.Pointer(unsafe.SliceData(part)))
	bs.mu.RLock()
	defer bs.mu.RUnlock()
	for _, b := range bs.all {
		if start-uintptr(unsafe.Pointer(&b.memory[0])) < uintptr(len(b.memory)) {
			return b
		}
	}
	return nil
}
