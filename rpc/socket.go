package rpc

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/ready"
)

// DefaultCongestion is the congestion control of data sockets. It is the one
// that every kernel lets every user choose, and unlike BBR it does not pace,
// which halves the throughput of a fast local link.
const DefaultCongestion = "reno"

// patience is what a read does if nothing has arrived. All but parking fail with errNothing.
type patience uint8

const (
	parking patience = iota
	lingering
	looking
	// trusting does not even look.
	trusting
)

// errNothing is temporary, so TLS and bufio go on after it.
var errNothing = os.ErrDeadlineExceeded

// socket is a TCP connection whose reads and writes are not announced to Go's
// scheduler. They never block, and announcing one wakes the runtime's monitor
// thread, which costs an otherwise idle process more than the call itself.
type socket struct {
	*ready.Descriptor
	local, remote net.Addr
	// One read and one write can be under way; these save each an allocation.
	reading, writing transfer
	// held is set while the latest write may be held back.
	held atomic.Bool
	// patience, habit and reading.waiter belong to whoever reads.
	patience patience
	habit    ready.Habit
}

// transfer is a read or a write, in the forms that package ready calls.
type transfer struct {
	parts  [2][]byte
	count  int
	err    error
	flags  uintptr
	waiter *ready.Waiter
	call   func(fd uintptr)
	try    func() bool
	retry  func(uintptr) bool
}

func (t *transfer) init(d *ready.Descriptor, event ready.Event, call func(uintptr)) {
	t.waiter, t.call = d.Waiter(event), call
	t.try = func() bool {
		if err := d.Use(t.call); err != nil {
			t.err = net.ErrClosed
		}
		return !t.blocked()
	}
	t.retry = func(uintptr) bool { return t.try() }
}

// newSocket takes over c. It keeps the system's congestion control if that is empty or refused.
func newSocket(c net.Conn, congestion string) (*socket, error) {
	defer c.Close()
	raw, err := c.(*net.TCPConn).SyscallConn()
	if err != nil {
		return nil, err
	}
	var own int
	if failure := raw.Control(func(fd uintptr) { own, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); failure != nil || err != nil {
		return nil, cmp.Or(failure, os.NewSyscallError("dup", err))
	}
	if congestion != "" {
		_ = unix.SetsockoptString(own, unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
	}
	// What the peer is not ready for waits better in the caller's buffer than in a copy.
	_ = unix.SetsockoptInt(own, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, MaxPayload)
	s := &socket{local: c.LocalAddr(), remote: c.RemoteAddr()}
	if s.Descriptor, err = ready.Adopt(own); err != nil {
		return nil, err
	}
	s.reading.init(s.Descriptor, ready.Readable, s.reading.read)
	s.writing.init(s.Descriptor, ready.Writable, s.writing.write)
	return s, nil
}

func (s *socket) LocalAddr() net.Addr                { return s.local }
func (s *socket) RemoteAddr() net.Addr               { return s.remote }
func (s *socket) SetReadDeadline(t time.Time) error  { return s.SetDeadline(t) }
func (s *socket) SetWriteDeadline(t time.Time) error { return s.SetDeadline(t) }

func (t *transfer) blocked() bool { return errors.Is(t.err, unix.EAGAIN) }

func (t *transfer) failed(errno syscall.Errno) bool {
	if t.err = nil; errno != 0 {
		t.err = errno
	}
	return errno != 0
}

func (t *transfer) read(fd uintptr) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&t.parts[0][0])), uintptr(len(t.parts[0])), 0, 0, 0)
	if t.count = int(n); !t.failed(errno) && n == 0 {
		t.err = io.EOF
	}
}

func (t *transfer) write(fd uintptr) {
	for t.err = nil; len(t.parts[0])+len(t.parts[1]) > 0; {
		var vector [2]unix.Iovec
		for i, part := range t.parts {
			vector[i].Base = unsafe.SliceData(part)
			vector[i].SetLen(len(part))
		}
		message := unix.Msghdr{Iov: &vector[0], Iovlen: 2}
		n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), unix.MSG_NOSIGNAL|t.flags)
		if t.failed(errno) {
			return
		}
		first := min(int(n), len(t.parts[0]))
		t.parts = [2][]byte{t.parts[0][first:], t.parts[1][int(n)-first:]}
	}
}

func (s *socket) Read(p []byte) (_ int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	t := &s.reading
	t.parts[0] = p
	switch s.patience {
	case parking:
		if !t.try() {
			err = t.waiter.Wait(t.retry)
		}
	case lingering:
		if !s.Linger(&s.habit, t.try) {
			err = errNothing
		}
	case looking:
		if !t.try() {
			err = errNothing
		}
	case trusting:
		err = errNothing
	}
	if t.parts[0], err = nil, cmp.Or(err, t.err); err != nil {
		return 0, err
	}
	return t.count, nil
}

func (s *socket) Write(p []byte) (int, error) {
	if err := s.writeBoth(p, nil); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (s *socket) writeBoth(first, second []byte) error {
	s.beginWrite(first, second)
	return s.finishWrite()
}

// beginWrite writes what there is room for, and reports whether that ends the write.
func (s *socket) beginWrite(first, second []byte) bool {
	s.writing.parts = [2][]byte{first, second}
	return s.writing.try()
}

func (s *socket) finishWrite() (err error) {
	t := &s.writing
	if t.blocked() {
		err = t.waiter.Wait(t.retry)
		t.waiter.Disarm()
	}
	s.held.Store(t.flags != 0)
	t.parts, t.flags = [2][]byte{}, 0
	return cmp.Or(err, t.err)
}

// holdBack lets the kernel keep the next write until it has a packet full, or
// until a later write or push. It does so for 200 ms at most.
func (s *socket) holdBack() { s.writing.flags = unix.MSG_MORE }

// push sends what is held back.
func (s *socket) push() {
	if s.held.Swap(false) {
		_ = s.Use(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) })
	}
}

// secured is a TLS connection whose Close does not wait to say goodbye. Frames
// carry their lengths, so a cut is noticed without that.
type secured struct{ *tls.Conn }

func (s secured) Close() error { return s.NetConn().Close() }

// FileRange is a payload that goes from the page cache to the socket.
type FileRange struct {
	Fd     uintptr
	Offset int64
	Length int
	// Done is called once the file is no longer needed.
	Done func()
}

// flushFile is flush with a file as the payload. If the file turns out short
// or unreadable, zeros keep the frame whole; the reader's checksums catch them.
func (w *wire) flushFile(frames []byte, f FileRange) (err error) {
	w.out = frames
	w.count(len(frames) + f.Length)
	var failed error
	send := func(fd uintptr) {
		for failed = nil; failed == nil && f.Length > 0; {
			var n int
			if len(frames) > 0 {
				n, failed = unix.SendmsgN(int(fd), frames, nil, nil, unix.MSG_MORE|unix.MSG_NOSIGNAL)
				frames = frames[max(n, 0):]
			} else if n, failed = unix.Sendfile(int(fd), int(f.Fd), &f.Offset, f.Length); n == 0 && failed == nil {
				break
			} else {
				f.Length -= max(n, 0)
			}
			if errors.Is(failed, unix.EINTR) {
				failed = nil
			}
		}
	}
	try := func(uintptr) bool {
		if w.plain.Use(send) != nil {
			failed = net.ErrClosed
		}
		return !errors.Is(failed, unix.EAGAIN)
	}
	if waiter := w.plain.writing.waiter; !try(0) {
		err = waiter.Wait(try)
		waiter.Disarm()
	}
	if err != nil || len(frames) > 0 {
		return errors.Join(err, failed)
	}
	if f.Length > 0 {
		_, err = w.plain.Write(make([]byte, f.Length))
	}
	return err
}
