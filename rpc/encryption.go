package rpc

import (
	"crypto/tls"
	"errors"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pool"
)

// errEncrypted is why an encrypted connection gets no RDMA rail. The adapter
// would carry the data past the socket, in the clear.
var errEncrypted = fault.New(syscall.EOPNOTSUPP, "the connection is encrypted, which rules out RDMA")

// anonymousTLS is a gfsd's side of TLS. Its certificate proves nothing: the
// handshake's proofs do, as they cover a value that only the two ends of this
// TLS session have.
var anonymousTLS = sync.OnceValues(func() (*tls.Config, error) {
	ca, err := auth.NewCA()
	if err != nil {
		return nil, err
	}
	return ca.ServerTLS()
})

// sealer lies under the TLS of a data connection. It gathers the records of a
// frame, so that they leave in one write, which need not wait.
type sealer struct {
	*socket
	tls *tls.Conn
	// mu guards the rest: TLS also writes from the reader, when it objects to something.
	mu        sync.Mutex
	gathering bool
	records   []byte
}

var recordBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (s *sealer) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.gathering {
		return s.socket.Write(p)
	}
	s.records = append(s.records, p...)
	return len(p), nil
}

// seal appends to buf what the parts are on the wire. The caller holds wire.writing.
func (s *sealer) seal(buf []byte, parts ...[]byte) (_ []byte, err error) {
	s.mu.Lock()
	s.records = append(buf, s.records...)
	s.mu.Unlock()
	for _, part := range parts {
		if err == nil && len(part) > 0 {
			_, err = s.tls.Write(part)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	buf, s.records = s.records, nil
	return buf, err
}

func (s *sealer) flush(frames, payload []byte) (err error) {
	buf := recordBuffers.Get().(*[]byte)
	defer recordBuffers.Put(buf)
	if *buf, err = s.seal((*buf)[:0], frames, payload); err != nil {
		return err
	}
	return s.writeBoth(*buf, nil)
}

// beginFlush is socket.beginWrite. What the socket does not take at once keeps its buffer.
func (s *sealer) beginFlush(frames, payload []byte) (ended bool) {
	buf := recordBuffers.Get().(*[]byte)
	var err error
	if *buf, err = s.seal((*buf)[:0], frames, payload); err != nil {
		s.writing.err = err
		return true
	}
	if ended = s.beginWrite(*buf, nil); ended {
		recordBuffers.Put(buf)
	}
	return ended
}

// flushCopy stands in for flushFile, as the kernel cannot encrypt. There too, zeros fill a short file.
func (w *wire) flushCopy(frames []byte, f FileRange) error {
	buf := pool.Scratch(f.Length)
	defer buf.Release()
	for rest := buf.B; len(rest) > 0; {
		n, err := unix.Pread(int(f.Fd), rest, f.Offset)
		if n <= 0 && !errors.Is(err, unix.EINTR) {
			clear(rest)
			break
		}
		rest, f.Offset = rest[max(n, 0):], f.Offset+int64(max(n, 0))
	}
	return w.flush(frames, buf.B)
}

// encryptIf starts TLS in the middle of the handshake, and returns the value for the proofs.
func (w *wire) encryptIf(agreed, asServer bool) ([]byte, error) {
	if !agreed {
		return nil, nil
	}
	if w.in.Buffered() > 0 || w.socket != w.plain {
		return nil, malformed("unexpected encryption, or bytes before it")
	}
	s := &sealer{socket: w.plain}
	if s.tls = tls.Client(s, &tls.Config{MinVersion: tls.VersionTLS13, DynamicRecordSizingDisabled: true, InsecureSkipVerify: true}); asServer {
		config, err := anonymousTLS()
		if err != nil {
			return nil, err
		}
		s.tls = tls.Server(s, config)
	}
	if err := s.tls.Handshake(); err != nil {
		return nil, err
	}
	s.gathering, w.socket, w.sealer = true, secured{s.tls}, s
	state := s.tls.ConnectionState()
	return state.ExportKeyingMaterial("EXPORTER-furrow-proof", nil, 32)
}
