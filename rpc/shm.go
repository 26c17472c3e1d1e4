package rpc

import (
	"context"
	"crypto/hmac"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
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
	memory []byte
	slots  chan struct{}
	closed chan struct{}

	mu sync.Mutex
	// free holds the offsets of idle slabs, the warmest last.
	free []int
	// users counts the exposures, and one for the arena until it is closed.
	users int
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

func sealedMemory(size int) (fd int, memory []byte, err error) {
	if fd, err = unix.MemfdCreate("furrow", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING); err != nil {
		return -1, nil, fmt.Errorf("memfd_create: %w", err)
	}
	if err = unix.Ftruncate(fd, int64(size)); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err == nil {
		memory, err = unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		unix.Close(fd)
		return -1, nil, fmt.Errorf("make shared memory: %w", err)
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

func (a *shmArena) expose(ctx context.Context, buf []byte, _ bool, _ int) (exposure, error) {
	select {
	case a.slots <- struct{}{}:
	case <-a.closed:
		return exposure{}, net.ErrClosed
	case <-ctx.Done():
		return exposure{}, ctx.Err()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.isClosed() {
		return exposure{}, net.ErrClosed
	}
	offset := a.free[len(a.free)-1]
	a.free, a.users = a.free[:len(a.free)-1], a.users+1
	return exposure{
		window: window{addr: uint64(offset)}, way: ByShm, standIn: a.memory[offset:][:len(buf)],
		release: func() {
			a.mu.Lock()
			defer a.mu.Unlock()
			a.free = append(a.free, offset)
			a.drop()
			<-a.slots
		},
	}, nil
}

func (a *shmArena) isClosed() bool {
	select {
	case <-a.closed:
		return true
	default:
		return false
	}
}

func (a *shmArena) drop() {
	if a.users--; a.users == 0 {
		_ = unix.Munmap(a.memory)
	}
}

func (a *shmArena) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.isClosed() {
		close(a.closed)
		a.drop()
	}
}

func (s *Server) setUpShm(r *Request, offer *pb.SharedMemory) (*pb.Empty, error) {
	if err := s.offers(Shm); err != nil {
		return nil, err
	}
	if len(offer.GetName()) != nonceSize || len(offer.GetNonce()) != nonceSize {
		return nil, syscall.EINVAL
	}
	c, err := net.DialUnix("unix", nil, shmAddress(offer))
	if err != nil {
		return nil, fault.New(syscall.EOPNOTSUPP, "the server is on another host")
	}
	defer c.Close()
	memory, err := receiveMemory(c, offer.GetNonce())
	if err != nil {
		return nil, fault.New(syscall.EIO, "receive shared memory: %v", err)
	}
	return &pb.Empty{}, r.install(offer.GetNumber(), shmMemory(memory))
}

func receiveMemory(c *net.UnixConn, nonce []byte) ([]byte, error) {
	_ = c.SetDeadline(time.Now().Add(timing.Silence))
	if _, err := c.Write(nonce); err != nil {
		return nil, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := c.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return nil, err
	}
	var fds []int
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) > 0 {
		fds, _ = unix.ParseUnixRights(&messages[0])
	}
	for _, fd := range fds {
		defer unix.Close(fd)
	}
	if len(fds) != 1 {
		return nil, errors.New("no descriptor arrived")
	}
	// Memory that could shrink, or run out of huge pages, would fault this process.
	var st unix.Stat_t
	var fs unix.Statfs_t
	seals, err := unix.FcntlInt(uintptr(fds[0]), unix.F_GET_SEALS, 0)
	if errors.Join(err, unix.Fstat(fds[0], &st), unix.Fstatfs(fds[0], &fs)) != nil ||
		seals&unix.F_SEAL_SHRINK == 0 || fs.Type != unix.TMPFS_MAGIC || st.Size > maxShm {
		return nil, errors.New("the memory is not a sealed memfd of at most 256 MiB")
	}
	return unix.Mmap(fds[0], 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// shmMemory is the server's side. It is also the staging of a part of itself:
// the server works on the caller's memory in place.
type shmMemory []byte

func (m shmMemory) stage(_ context.Context, w window, n int) (staging, error) {
	if w.addr > uint64(len(m)) || n > len(m[w.addr:]) {
		return nil, errors.New("the window lies outside the shared memory")
	}
	return m[w.addr:][:n:n], nil
}

func (m shmMemory) close()        { _ = unix.Munmap(m) }
func (m shmMemory) bytes() []byte { return m }
func (shmMemory) fetch() error    { return nil }
func (shmMemory) deliver() error  { return nil }
func (shmMemory) release()        {}
