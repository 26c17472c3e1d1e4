package rpc

import (
	"context"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/tally"
)

// remoteMemory is the server's side of a one-sided transport.
type remoteMemory interface {
	// stage returns n bytes of local memory that stand for the window.
	stage(ctx context.Context, w window, n int) (staging, error)
	close()
}

type staging interface {
	bytes() []byte
	// fetch makes bytes equal to the window, and deliver the window to bytes.
	fetch() error
	deliver() error
	release()
}

// Request is one call being served. It and its buffers are valid until the
// handler returns.
type Request struct {
	*Peer
	// Payload is what the caller sent beside the message.
	Payload []byte

	header  header
	handler *handler
	message proto.Message
	binding *binding

	// leisurely lets the reply leave with that to the next call.
	leisurely bool

	charged int64
	spared  bool
	pooled  *pool.Buffer
	staged  staging
	out     []byte
	file    FileRange
}

// Context ends with the connection.
func (r *Request) Context() context.Context { return r.ctx }

// Grant returns the verified grant that the call is made under.
func (r *Request) Grant() *pb.Grant { return r.binding.grant }

// Token returns that grant in the form for passing it on.
func (r *Request) Token() *Grant { return r.binding.token }

// OneSided reports whether the payload goes through a window.
func (r *Request) OneSided() bool { return r.header.flags&flagWindow != 0 }

// inPlace reports whether the call's window is in shared memory.
func (r *Request) inPlace() (shared bool) {
	if m := r.rails[r.header.window.rail%maxRails].Load(); m != nil {
		_, shared = (*m).(shmMemory)
	}
	return shared
}

// ReplyBuffer returns the n bytes that go to the caller if the handler succeeds.
func (r *Request) ReplyBuffer(n int) ([]byte, error) {
	if r.Payload != nil || r.out != nil || n > MaxPayload || r.OneSided() && n != r.header.payload {
		return nil, fault.New(syscall.EINVAL, "the call has no room for a reply of %d bytes", n)
	}
	var err error
	if r.OneSided() {
		r.out, err = r.stage()
	} else if err = r.takeBuffer(n); err == nil {
		r.out = r.pooled.B
	}
	return r.out, err
}

// ReplyFile sends f if the handler succeeds. The call must not be OneSided.
func (r *Request) ReplyFile(f FileRange) { r.file = f }

func (r *Request) stage() (_ []byte, err error) {
	m := r.rails[r.header.window.rail%maxRails].Load()
	if m == nil || r.header.payload == 0 {
		return nil, fault.Of(fault.Transport, "the call names a window, but its rail is not set up or the window is empty")
	}
	if r.staged, err = (*m).stage(r.ctx, r.header.window, r.header.payload); err != nil {
		return nil, fault.Of(fault.Transport, "%v", err)
	}
	return r.staged.bytes(), nil
}

func (r *Request) answer() {
	defer r.finish()
	began := tally.Now()
	reply, err := r.handle()
	sent := len(r.out) + r.file.Length
	defer func() { r.count(began, sent, err) }()
	if shared := r.server.options.Shared; shared != nil && shared.Vouch(r.ctx) != nil {
		r.Close() // which tells the caller that the outcome is unknown
		return
	}
	if err == nil && r.staged != nil && r.out != nil {
		r.wire.count(len(r.out))
		if err, r.out = r.staged.deliver(), nil; err != nil {
			err = fault.Of(fault.Transport, "%v", err)
		}
	}
	r.unstage() // a caller that reads no replies must not keep pinned memory
	// A failure may be due to the stopping alone. Without a reply, the caller
	// takes that for the pause that it is.
	if err != nil && (r.Gone() || r.serving.Err() != nil) {
		return
	}
	if err != nil {
		r.write(header{id: r.header.id, code: codeError}, fault.Encode(err), nil, FileRange{})
		return
	}
	r.write(header{id: r.header.id, code: codeReply, payload: len(r.out) + r.file.Length, leisurely: r.leisurely}, reply, r.out, r.file)
}

func (r *Request) handle() (_ proto.Message, err error) {
	switch {
	case r.handler == nil:
		return nil, fault.New(syscall.ENOSYS, "this server has no method %d", r.header.code)
	case r.handler.traits&granted == 0:
	case r.binding == nil:
		return nil, fault.New(syscall.EACCES, "the call has no grant")
	case r.binding.err != nil:
		return nil, r.binding.err
	}
	if r.header.flags&(flagWindow|flagFill) == flagWindow {
		if r.Payload, err = r.stage(); err != nil {
			return nil, err
		}
		if err := r.staged.fetch(); err != nil {
			return nil, fault.Of(fault.Transport, "%v", err)
		}
	}
	return r.handler.serve(r)
}

// write sends one frame, or ends the connection.
func (p *Peer) write(h header, m proto.Message, payload []byte, file FileRange) {
	w := p.wire
	w.writing.Lock()
	defer w.writing.Unlock()
	p.writes.Add(1)
	frame, err := appendFrame(w.out[:0], h, m)
	switch {
	case err != nil:
		p.server.options.Log.Error("cannot encode a reply", "error", err)
	case file.Length > 0 && w.sealer != nil:
		err = w.flushCopy(frame, file)
	case file.Length > 0:
		err = w.flushFile(frame, file)
	default:
		if h.leisurely {
			w.plain.holdBack()
		}
		err = w.flush(frame, payload)
	}
	p.writes.Add(1)
	if err != nil {
		p.Close()
	}
}

func (r *Request) unstage() {
	if r.staged != nil {
		r.staged.release()
		r.staged = nil
	}
}

func (r *Request) finish() {
	r.releaseMemory()
	if r.unstage(); r.file.Done != nil {
		r.file.Done()
	}
	<-r.slots
}
