package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// idleWorkers is how many goroutines a connection keeps between calls, with
// their stacks grown.
const idleWorkers = 4

// Peer is the serving end of one connection.
type Peer struct {
	// Claims and Client are set once the peer has proved them.
	Claims *pb.Claims
	Client id.Client

	server *Server
	wire   *wire
	// ctx ends with the connection, which may be a moment after serving.
	serving, ctx context.Context
	cancel       context.CancelFunc
	lane         lane
	class        class
	finished     chan struct{}

	grants bindings
	// slots has an element for each call in hand, and spare one while a call has that.
	slots, spare chan struct{}
	work         chan *Request
	broken       chan error
	inline       inliner
	idle         atomic.Int32
	workers      sync.WaitGroup
	// rails are the one-sided transports, each set at most once.
	rails [maxRails]atomic.Pointer[remoteMemory]
	// installing is held while a rail is set up.
	installing sync.Mutex
	progress
}

func newPeer(ctx context.Context, s *Server, socket *socket) *Peer {
	p := &Peer{server: s, serving: ctx, wire: newWire(socket), finished: make(chan struct{})}
	p.slots, p.spare = make(chan struct{}, maxInFlight), make(chan struct{}, 1)
	p.ctx, p.cancel = context.WithCancel(ctx)
	context.AfterFunc(p.ctx, func() { socket.Close() })
	if s.options.TLS != nil {
		p.wire.socket = secured{tls.Server(p.wire.socket, s.options.TLS)}
	}
	return p
}

// Close ends the connection. Handlers that are running see their context end.
func (p *Peer) Close() { p.cancel() }

// Finished is closed once the connection has ended and its handlers returned.
func (p *Peer) Finished() <-chan struct{} { return p.finished }

// Gone reports whether the connection has ended.
func (p *Peer) Gone() bool { return p.ctx.Err() != nil }

// Is reports whether the peer has the role.
func (p *Peer) Is(role pb.Role) bool { return p.Claims.GetRole() == role }

func (p *Peer) run() {
	defer close(p.finished)
	defer p.server.leave(p)
	err := p.handshake()
	if err == nil {
		p.work, p.broken = make(chan *Request), make(chan error, 1)
		p.workers.Go(p.watch)
		go p.read()
		err = <-p.broken
		close(p.work)
	}
	p.refuse(err)
	p.Close()
	p.workers.Wait()
	for i := range p.rails {
		if m := p.rails[i].Load(); m != nil {
			(*m).close()
		}
	}
}

func (p *Peer) handshake() error {
	_ = p.wire.socket.SetDeadline(time.Now().Add(timing.Stall))
	hello, claims, proof, err := p.wire.challenge(p.server.options.ID, p.server.options.Keys(), p.server.options.Encrypt)
	if err != nil {
		return err
	}
	p.Claims, p.Client = claims, id.Client(hello.GetClient())
	p.lane = lane{id.Credential(claims.GetId()), p.Client}
	if p.Is(pb.Role_ROLE_SERVER) {
		p.class, p.wire.sent = serverClass, &p.server.toServers
	}
	if err := p.server.enter(p); err != nil {
		return err
	}
	if shared := p.server.options.Shared; shared != nil {
		proof.Roster = shared.Roster()
	}
	_ = p.wire.socket.SetDeadline(time.Time{})
	return p.wire.send(header{code: codeReply}, proof, nil)
}

// refuse tells the peer, and the log, why the connection ends, unless it simply broke.
func (p *Peer) refuse(err error) {
	if _, ok := errors.AsType[malformedError](err); ok {
		err = fault.New(syscall.EPROTO, "%v", err)
	} else if _, ok := errors.AsType[*fault.Error](err); !ok {
		return
	}
	p.server.warn("refused a connection", "from", p.wire.socket.RemoteAddr(), "error", err)
	_ = p.wire.socket.SetDeadline(time.Now().Add(timing.Tick))
	_ = p.wire.send(header{code: codeError}, fault.Encode(err), nil)
}

// read takes calls off the connection until that breaks, or until it is so long
// about one that another goroutine has taken over.
func (p *Peer) read() {
	for served := false; ; {
		r, err := p.readCall(served)
		switch served = false; {
		case err != nil:
			p.broken <- err
			return
		case r == nil:
		case !p.suits(r):
			p.wire.plain.push()
			select {
			case p.work <- r:
			default:
				p.workers.Go(func() { p.serve(r) })
			}
		case !p.serveInline(r):
			return
		default:
			served = true
		}
	}
}

// readCall returns nil for a frame that needs no answer. A client that has just
// been served, and has the server to itself, is likely to call again at once.
func (p *Peer) readCall(served bool) (*Request, error) {
	if s := p.wire.plain; p.server.latest.Swap(p) == p && served && p.wire.in.Buffered() == 0 && s.habit.Pays() {
		s.reading.waiter.Disarm()
		if err := p.wire.await(lingering); err != nil && !errors.Is(err, errNothing) {
			return nil, err
		}
	}
	h, err := p.wire.readHeader()
	if err != nil {
		return nil, err
	}
	if h.code == codeBind {
		return nil, p.bind(&h)
	}
	select {
	case p.slots <- struct{}{}:
	case <-p.ctx.Done():
		return nil, p.ctx.Err()
	}
	r := &Request{Peer: p, header: h, handler: p.server.handlers[h.code]}
	if err := p.readBody(r); err != nil {
		r.finish()
		return nil, err
	}
	return r, nil
}

func (p *Peer) readBody(r *Request) (err error) {
	h, w, limit := &r.header, p.wire, maxRequest
	if r.handler != nil && r.handler.traits&large != 0 {
		limit = maxMessage
	}
	if err := h.checkSize(limit); err != nil {
		return err
	}
	if h.message > w.in.Size() {
		if err := r.chargeMessage(); err != nil {
			return err
		}
	}
	if n := h.onSocket(); n > 0 {
		if err := r.takeBuffer(n); err != nil {
			return err
		}
		r.Payload = r.pooled.B
	}
	if h.flags&flagGrant != 0 {
		r.binding = p.grants.get(h.slot)
	}
	p.bodies.Add(1)
	defer p.bodies.Add(1)
	if r.handler == nil {
		_, err = w.in.Discard(h.message)
	} else {
		r.message = r.handler.newRequest()
		err = w.readMessage(h, limit, r.message)
	}
	if err == nil {
		_, err = io.ReadFull(w.in, r.Payload)
	}
	return err
}

func (p *Peer) serve(r *Request) {
	for r != nil {
		r.answer()
		r = nil
		if p.idle.Add(1) <= idleWorkers {
			r = <-p.work
		}
		p.idle.Add(-1)
	}
}
