package rpc

import (
	"crypto/tls"
	"errors"
	"net"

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
	raw, err := w.socket.(*net.TCPConn).SyscallConn()
	if err != nil {
		return err
	}
	w.out = frames
	w.count(len(frames) + f.Length)
	var failed error
	err = raw.Write(func(fd uintptr) bool {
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
