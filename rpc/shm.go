package rpc

import (
	"context"
	"crypto/hmac"
	"encoding/hex"
	"fmt"
	"io"
	"math/big"
	"net"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
)

// maxShm bounds the memory that a server maps for one connection.
const maxShm = 256 << 20

func shmAddress(offer *pb.SharedMemory) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: "@furrow-shm-" + hex.EncodeToString(offer.GetName())}
}

// shmArena is the caller's side of shared memory: one slab for each call.
// It serves one connection only, so a late write by the server harms nobody.
type shmArena struct {
	memory pool.Mapping
	slots  chan struct{}
	closed chan struct{}
	loans  atomic.Int32

	mu sync.Mutex
	// free holds the offsets of idle slabs, the warmest last.
	free []int
	// users counts the exposures, and one for the arena until it is closed.
	users int
	// huge has a bit for each huge page's worth of memory that was made one.
	huge big.Int
}

func (ls *Links) offerShm(ctx context.Context, c *Conn, number railNumber) (*rail, error) {
	slabs := min(max(ls.options.ArenaSize, slabSize), maxShm) / slabSize
	fd, memory, err := sealedMemory(slabs * slabSize)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	a := &shmArena{memory: memory, slots: make(chan struct{}, slabs), closed: make(chan struct{}), users: 1}
	for i := range slabs {
		a.free = append(a.free, i*slabSize)
	}
	offer := &pb.SharedMemory{Name: id.Bytes(nonceSize), Nonce: id.Bytes(nonceSize), Number: uint32(number)}
	listener, err := net.ListenUnix("unix", shmAddress(offer))
	if err == nil {
		var handing sync.WaitGroup
		handing.Go(func() { handOver(listener, offer.GetNonce(), fd) })
		_, err = setUpShm.Call(ctx, c, offer)
		listener.Close()
		handing.Wait()
	}
	if err != nil {
		a.close()
		return nil, err
	}
	r := &rail{exposer: a, number: number, transport: Shm, name: "the server is on this host"}
	return r, prove(ctx, c, r, 1)
}

func sealedMemory(size int) (fd int, memory pool.Mapping, err error) {
	if fd, err = unix.MemfdCreate("furrow", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING); err != nil {
		return -1, memory, fmt.Errorf("memfd_create: %w", err)
	}
	if err = unix.Ftruncate(fd, int64(size)); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err == nil {
		memory, err = pool.Map(fd, size)
	}
	if err != nil {
		unix.Close(fd)
		return -1, memory, fmt.Errorf("make shared memory: %w", err)
	}
	return fd, memory, nil
}

// handOver sends fd to whoever knows the nonce, until the listener is closed.
// Anyone on the host can connect, but only the server was told the nonce.
func handOver(listener *net.UnixListener, nonce []byte, fd int) {
	for {
		c, err := listener.AcceptUnix()
		if err != nil {
			return
		}
		_ = c.SetDeadline(time.Now().Add(timing.Tick))
		said := make([]byte, len(nonce))
		if _, err := io.ReadFull(c, said); err == nil && hmac.Equal(said, nonce) {
			_, _, _ = c.WriteMsgUnix([]byte{0}, unix.UnixRights(fd), nil)
		}
		c.Close()
	}
}

func (a *shmArena) expose(ctx context.Context, buf []byte, fill bool, _ int) (exposure, error) {
	// What the server fills is a slab of the call's own, which a failure can give up.
	if offset, lent := a.offsetOf(buf); lent && !fill {
		return exposure{window: window{addr: offset}, way: ByShm, release: func() {}}, nil
	}
	select {
	case a.slots <- struct{}{}:
	case <-a.closed:
		return exposure{}, net.ErrClosed
	case <-ctx.Done():
		return exposure{}, ctx.Err()
	}
	slab, release := a.take()
	if slab == nil {
		return exposure{}, net.ErrClosed
	}
	offset, _ := a.offsetOf(slab)
	return exposure{window: window{addr: offset}, way: ByShm, standIn: slab[:len(buf)], release: release}, nil
}

// lend keeps a quarter of the slabs for calls, as a loan can last long.
func (a *shmArena) lend() *pool.Buffer {
	if a.loans.Add(1) <= int32(cap(a.slots)*3/4) {
		select {
		case a.slots <- struct{}{}:
			if slab, release := a.take(); slab != nil {
				a.enlarge(slab)
				return pool.Borrowed(slab, func() { release(); a.loans.Add(-1) })
			}
		default:
		}
	}
	a.loans.Add(-1)
	return nil
}

// enlarge moves a slab into a huge page, where the kernel can.
func (a *shmArena) enlarge(slab []byte) {
	offset, _ := a.offsetOf(slab)
	page := int(offset / pool.HugePage)
	a.mu.Lock()
	first := a.huge.Bit(page) == 0
	a.huge.SetBit(&a.huge, page, 1)
	if a.mu.Unlock(); first {
		slab[0] = 0 // the kernel collapses no range that is all a hole
		rest := a.memory.B[page*pool.HugePage:]
		_ = unix.Madvise(rest[:min(len(rest), pool.HugePage)], unix.MADV_COLLAPSE)
	}
}

// take is for one who holds a slot. It returns nil once the arena is closed.
func (a *shmArena) take() (slab []byte, release func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if ready.Closed(a.closed) {
		return nil, nil
	}
	offset := a.free[len(a.free)-1]
	a.free, a.users = a.free[:len(a.free)-1], a.users+1
	return a.memory.B[offset:][:slabSize:slabSize], func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.free = append(a.free, offset)
		a.drop()
		<-a.slots
	}
}

// offsetOf reports where buf lies in the arena, if it does. The addresses of a
// closed one may be another's by now.
func (a *shmArena) offsetOf(buf []byte) (offset uint64, inside bool) {
	offset = uint64(uintptr(unsafe.Pointer(unsafe.SliceData(buf))) - uintptr(unsafe.Pointer(unsafe.SliceData(a.memory.B))))
	return offset, offset < uint64(len(a.memory.B)) && !ready.Closed(a.closed)
}

func (a *shmArena) drop() {
	if a.users--; a.users == 0 {
		a.memory.Unmap()
	}
}

func (a *shmArena) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !ready.Closed(a.closed) {
		close(a.closed)
		a.drop()
	}
}
