package verbs

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Access says what may be done to a region. Any region can be the source of a
// [QueuePair.Write].
type Access uint8

const (
	// Local lets [QueuePair.Read] fill the region, and gives peers nothing.
	Local Access = 1 << iota
	// RemoteRead lets peers read. Alone, it does not need writable memory.
	RemoteRead
	// RemoteWrite lets peers write, and implies Local. A peer's
	// [QueuePair.Write] needs RemoteRead too.
	RemoteWrite
)

func (a Access) writable() bool { return a&(Local|RemoteWrite) != 0 }

// A Remote names memory to a peer: an address, and the key to its region.
type Remote struct {
	Addr uint64
	Key  uint32
}

// A Region is memory that the adapter can reach. It stays allocated, and in
// place, until Close.
type Region struct {
	domain     *Domain
	buf        []byte
	access     Access
	lkey, rkey uint32
	mapped     bool // buf came from Alloc
	pin        runtime.Pinner

	// Local transfers hold mu for reading. It comes before a queue pair's lock.
	mu sync.RWMutex
	hw hwRegion // nil once closed
}

// registered holds every *Region that the adapter knows. The collector cannot
// see that reference, and must not reuse memory that a peer can still write.
var registered sync.Map

// Register makes buf a region, without copying. buf may be Go memory, which is
// pinned, or an anonymous or shared-memory mapping, which must outlast the
// region. Kernels refuse most mappings of ordinary files.
func (d *Domain) Register(buf []byte, a Access) (*Region, error) {
	if err := d.life.acquire(); err != nil {
		return nil, fmt.Errorf("register %v: %w", byteSize(len(buf)), err)
	}
	return d.register(buf, a)
}

// register takes over one reference to d.
func (d *Domain) register(buf []byte, a Access) (r *Region, err error) {
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("register %v: %w", byteSize(len(buf)), err), d.life.release())
		}
	}()
	if len(buf) == 0 {
		return nil, errors.New("a region cannot be empty")
	}
	if a&^(Local|RemoteRead|RemoteWrite) != 0 {
		return nil, fmt.Errorf("unknown access %#x", uint8(a))
	}
	r = &Region{domain: d, buf: buf, access: a}
	r.pin.Pin(&buf[0])
	if r.hw, err = d.hw.register(address(buf), len(buf), a); err != nil {
		r.pin.Unpin()
		return nil, explainMemlock(err)
	}
	r.lkey, r.rkey = r.hw.keys()
	registered.Store(r, nil)
	return r, nil
}

// Alloc returns a region of zeroed, page-aligned memory outside the Go heap, on
// the device's NUMA node if that has room. Closing the region frees the memory.
func (d *Domain) Alloc(size int, a Access) (*Region, error) {
	buf, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("allocate %v: %w", byteSize(size), err)
	}
	preferNode(buf, d.device.node)
	r, err := d.Register(buf, a)
	if err != nil {
		return nil, errors.Join(err, unix.Munmap(buf))
	}
	r.mapped = true
	return r, nil
}

// Bytes returns the region's memory. If that came from [Domain.Alloc], touching
// it after Close is a fault.
func (r *Region) Bytes() []byte { return r.buf }

// Remote returns the name by which a peer reaches part. Like a slice
// expression, it panics if part does not lie within the region.
func (r *Region) Remote(part []byte) Remote {
	s, err := r.locate(part)
	if err != nil {
		panic("verbs: Region.Remote: " + err.Error())
	}
	return Remote{Addr: s.addr, Key: r.rkey}
}

func (r *Region) locate(part []byte) (span, error) {
	base := address(r.buf)
	if len(part) == 0 { // an empty slice may point anywhere
		return span{addr: uint64(base), key: r.lkey}, nil
	}
	offset := address(part) - base // wraps to a huge value below the region
	if len(part) > len(r.buf) || offset > uintptr(len(r.buf)-len(part)) {
		return span{}, errOutside
	}
	return span{addr: uint64(base + offset), size: len(part), key: r.lkey}, nil
}

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

// Close waits for this end's transfers on the region, then takes it from the
// adapter. A peer's later access fails, and breaks the queue pair it used.
// If Close fails, peers may still reach the memory: do not reuse it.
func (r *Region) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.hw == nil {
		return nil
	}
	if err := r.hw.close(); err != nil {
		return fmt.Errorf("deregister %v: %w", byteSize(len(r.buf)), err)
	}
	r.hw = nil
	r.pin.Unpin()
	registered.Delete(r)
	err := r.domain.life.release()
	if r.mapped {
		err = errors.Join(err, unix.Munmap(r.buf))
	}
	return err
}
