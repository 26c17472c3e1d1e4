package rpc

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// DefaultCongestion is the congestion control of data sockets. It is the one
// that every kernel lets every user choose, and unlike BBR it does not pace,
// which halves the throughput of a fast local link.
const DefaultCongestion = "reno"

// setCongestion keeps the system's choice if name is empty or refused.
func setCongestion(socket net.Conn, name string) {
	tcp, ok := socket.(*net.TCPConn)
	if !ok || name == "" {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name) })
	}
}

// socket is a TCP connection whose reads and writes are not announced to Go's
// scheduler. They never block, and announcing one wakes the runtime's monitor
// thread, which costs an otherwise idle process more than the call itself.
type socket struct {
	*net.TCPConn
	raw syscall.RawConn
	// One read and one write can be under way; these save each an allocation.
	reading, writing transfer
}

type transfer struct {
	parts [2][]byte
	count int
	errno syscall.Errno
	step  func(fd uintptr) bool
}

func newSocket(c net.Conn) *socket {
	s := &socket{TCPConn: c.(*net.TCPConn)}
	s.raw, _ = s.SyscallConn() // fails only for a nil connection
	s.reading.step, s.writing.step = s.reading.read, s.writing.write
	return s
}

func (t *transfer) read(fd uintptr) bool {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&t.parts[0][0])), uintptr(len(t.parts[0])), 0, 0, 0)
	t.count, t.errno = int(n), errno
	return errno != unix.EAGAIN
}

func (t *transfer) write(fd uintptr) bool {
	for len(t.parts[0])+len(t.parts[1]) > 0 {
		var vector [2]unix.Iovec
		for i, part := range t.parts {
			vector[i].Base = unsafe.SliceData(part)
			vector[i].SetLen(len(part))
		}
		message := unix.Msghdr{Iov: &vector[0], Iovlen: 2}
		n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), unix.MSG_NOSIGNAL)
		if t.errno = errno; errno != 0 {
			return errno != unix.EAGAIN
		}
		first := min(int(n), len(t.parts[0]))
		t.parts = [2][]byte{t.parts[0][first:], t.parts[1][int(n)-first:]}
	}
	return true
}

func (s *socket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	t := &s.reading
	t.parts[0] = p
	err := s.raw.Read(t.step)
	switch t.parts[0] = nil; {
	case err != nil:
		return 0, err
	case t.errno != 0:
		return 0, t.errno
	case t.count == 0:
		return 0, io.EOF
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
	t := &s.writing
	t.parts, t.errno = [2][]byte{first, second}, 0
	err := s.raw.Write(t.step)
	if t.parts = [2][]byte{}; err == nil && t.errno != 0 {
		return t.errno
	}
	return err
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
func (w *wire) flushFile(frames []byte, f FileRange) error {
	w.out = frames
	w.count(len(frames) + f.Length)
	var failed error
	err := w.socket.(*socket).raw.Write(func(fd uintptr) bool {
		for failed == nil && f.Length > 0 {
			var n int
			if len(frames) > 0 {
				n, failed = unix.SendmsgN(int(fd), frames, nil, nil, unix.MSG_MORE|unix.MSG_NOSIGNAL)
				frames = frames[max(n, 0):]
			} else if n, failed = unix.Sendfile(int(fd), int(f.Fd), &f.Offset, f.Length); n == 0 && failed == nil {
				break
			} else {
				f.Length -= max(n, 0)
			}
			switch {
			case errors.Is(failed, unix.EAGAIN):
				failed = nil
				return false
			case errors.Is(failed, unix.EINTR):
				failed = nil
			}
		}
		return true
	})
	if err != nil || len(frames) > 0 {
		return errors.Join(err, failed)
	}
	if f.Length > 0 {
		_, err = w.socket.Write(make([]byte, f.Length))
	}
	return err
}
