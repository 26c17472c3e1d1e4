package rpc

import (
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/timing"
)

func (s *Server) setUpShm(r *Request, offer *pb.SharedMemory) (*pb.Empty, error) {
	if err := s.offers(Shm); err != nil {
		return nil, err
	}
	if len(offer.GetName()) != nonceSize || len(offer.GetNonce()) != nonceSize {
		return nil, syscall.EINVAL
	}
	return &pb.Empty{}, r.install(offer.GetNumber(), shmBreadth, func() (remoteMemory, error) { return connectShm(r.ctx, offer) })
}

func connectShm(ctx context.Context, offer *pb.SharedMemory) (remoteMemory, error) {
	c, err := net.DialUnix("unix", nil, shmAddress(offer))
	if err != nil {
		return nil, fault.New(syscall.EOPNOTSUPP, "the server is on another host")
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	memory, err := receiveMemory(c, offer.GetNonce())
	if err != nil {
		return nil, fault.New(syscall.EIO, "receive shared memory: %v", err)
	}
	return shmMemory(memory), nil
}

func receiveMemory(c *net.UnixConn, nonce []byte) (none pool.Mapping, _ error) {
	_ = c.SetDeadline(time.Now().Add(timing.Silence))
	if _, err := c.Write(nonce); err != nil {
		return none, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := c.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return none, err
	}
	var fds []int
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) > 0 {
		fds, _ = unix.ParseUnixRights(&messages[0])
	}
	for _, fd := range fds {
		defer unix.Close(fd)
	}
	if len(fds) != 1 {
		return none, errors.New("no descriptor arrived")
	}
	// Memory that could shrink, or run out of huge pages, would fault this process.
	var st unix.Stat_t
	var fs unix.Statfs_t
	seals, err := unix.FcntlInt(uintptr(fds[0]), unix.F_GET_SEALS, 0)
	if errors.Join(err, unix.Fstat(fds[0], &st), unix.Fstatfs(fds[0], &fs)) != nil ||
		seals&unix.F_SEAL_SHRINK == 0 || fs.Type != unix.TMPFS_MAGIC || st.Size > maxShm {
		return none, errors.New("the memory is not a sealed memfd of at most 256 MiB")
	}
	return pool.Map(fds[0], int(st.Size))
}

// shmMemory is the server's side.
type shmMemory pool.Mapping

func (m shmMemory) stage(_ context.Context, w window, n int) (staging, error) {
	if w.addr > uint64(len(m.B)) || n > len(m.B[w.addr:]) {
		return nil, errors.New("the window lies outside the shared memory")
	}
	return shmStaging(m.B[w.addr:][:n:n]), nil
}

func (m shmMemory) close() { pool.Mapping(m).Unmap() }

// shmStaging is the caller's memory itself: the server works on it in place.
type shmStaging []byte

func (s shmStaging) bytes() []byte { return s }
func (shmStaging) fetch() error    { return nil }
func (shmStaging) deliver() error  { return nil }
func (shmStaging) release()        {}
