package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// maxInFlight bounds the calls under way on one connection.
const maxInFlight = 512

// Grant is a token from gfmd, ready to be sent. It crosses a connection once,
// and calls then name it by its slot.
type Grant struct {
	token []byte
	slot  uint16
}

var nextSlot atomic.Uint32

// NewGrant wraps a token.
func NewGrant(token []byte) *Grant {
	return &Grant{token: token, slot: uint16(nextSlot.Add(1) % grantSlots)}
}

// exchange is one call. From when it enters Conn.pending until done is closed,
// whoever removes it from there owns reply, Receive and err.
type exchange struct {
	code           code
	traits         traits
	request, reply proto.Message
	Data
	// window, if set, stands in for the payload.
	window *window

	started time.Time
	done    chan struct{}
	err     error
}

// Conn is the calling end of an authenticated connection. Any failure ends it
// for good, and fails the calls under way with fault.Unreachable.
//
// A call that is given up is never left running unseen: either its reply
// arrives or the connection is closed. The server finishes with a client's old
// connection before it serves the next, so that call cannot overtake later ones.
type Conn struct {
	wire     *wire
	deadline time.Duration
	slots    chan struct{}
	closed   chan struct{}
	// bound is guarded by wire.writing.
	bound [grantSlots]*Grant

	mu      sync.Mutex
	pending map[callID]*exchange
	last    callID
	err     error
	// filling is set while a reply's payload is read into a caller's buffer.
	filling atomic.Bool
}

// DialMeta connects to the first gfmd among addresses that answers. No call on
// the connection lasts longer than deadline.
func DialMeta(ctx context.Context, addresses []string, ca string, who Identity, deadline time.Duration) (c *Conn, err error) {
	for _, address := range addresses {
		c, err = dial(ctx, dialing{address: address, tls: auth.ClientTLS(ca), who: who, deadline: deadline})
		if err == nil || ctx.Err() != nil {
			break
		}
		cause := fault.As(err)
		cause.Cause = "gfmd at " + address + ": " + err.Error()
		err = &cause
	}
	return c, err
}

type dialing struct {
	address    string
	tls        *tls.Config
	who        Identity
	server     id.Server
	deadline   time.Duration
	congestion string
	sent       *atomic.Uint64
}

func dial(ctx context.Context, d dialing) (*Conn, error) {
	socket, err := (&net.Dialer{Timeout: timing.Silence}).DialContext(ctx, "tcp", d.address)
	if err != nil {
		return nil, dialError(ctx, err)
	}
	setCongestion(socket, d.congestion)
	_ = socket.SetDeadline(time.Now().Add(timing.Silence))
	w := newWire(socket)
	if w.sent = d.sent; d.tls != nil {
		w.socket = secured{tls.Client(w.socket, d.tls)}
	}
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	if err = w.greet(d.who, d.server); !stop() || err != nil {
		socket.Close()
		return nil, dialError(ctx, err)
	}
	_ = socket.SetDeadline(time.Time{})
	c := &Conn{
		wire: w, deadline: d.deadline, slots: make(chan struct{}, maxInFlight),
		closed: make(chan struct{}), pending: map[callID]*exchange{},
	}
	go c.receive()
	go c.watch()
	return c, nil
}

func dialError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if errors.Is(err, auth.ErrWrongCluster) {
		return fault.New(syscall.EACCES, "%v", err)
	}
	if _, refused := errors.AsType[*fault.Error](err); refused {
		return err
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	// Nobody listening is worth telling from somebody not answering.
	failure := fault.As(fault.Of(fault.Unreachable, "%v", err))
	if errors.Is(err, syscall.ECONNREFUSED) {
		failure.Errno = syscall.ECONNREFUSED
	}
	return &failure
}

// LocalAddr returns this end's address.
func (c *Conn) LocalAddr() *net.TCPAddr { return c.wire.socket.LocalAddr().(*net.TCPAddr) }

// Closed is closed once the connection has ended.
func (c *Conn) Closed() <-chan struct{} { return c.closed }

// Close ends the connection.
func (c *Conn) Close() { c.fail(errors.New("the connection was closed")) }

func (c *Conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		cause = errors.New("the server closed the connection")
	}
	c.err = fault.Of(fault.Unreachable, "%v", cause)
	c.wire.socket.Close()
	close(c.closed)
	for _, x := range c.pending {
		x.err = c.err
		close(x.done)
	}
	c.pending = nil
}

func (c *Conn) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (c *Conn) do(ctx context.Context, x *exchange) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case c.slots <- struct{}{}:
		defer func() { <-c.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	call, err := c.start(x)
	if err != nil {
		return err
	}
	select {
	case <-x.done:
		return x.err
	case <-ctx.Done():
	}
	if x.traits&polls != 0 && c.claim(call) != nil {
		return ctx.Err()
	}
	linger := time.AfterFunc(timing.Linger, func() { c.fail(errors.New("a cancelled call got no reply")) })
	<-x.done
	if !linger.Stop() && x.err != nil {
		return ctx.Err()
	}
	return x.err
}

// start sends x. If it returns no error, x.done will be closed.
func (c *Conn) start(x *exchange) (callID, error) {
	x.started, x.done = time.Now(), make(chan struct{})
	c.mu.Lock()
	if c.err != nil {
		c.mu.Unlock()
		return 0, c.err
	}
	c.last++
	h := header{id: c.last, code: x.code, payload: len(x.Send)}
	c.pending[h.id] = x
	c.mu.Unlock()

	payload := x.Send
	if x.window != nil {
		h.flags, h.window, payload = flagWindow, *x.window, nil
		if x.Receive != nil {
			h.flags, h.payload = flagWindow|flagFill, len(x.Receive)
		}
	}
	w := c.wire
	w.writing.Lock()
	defer w.writing.Unlock()
	frames := w.out[:0]
	if g := x.Grant; g != nil {
		h.flags, h.slot = h.flags|flagGrant, g.slot
		if c.bound[g.slot] != g {
			frames = append((&header{code: codeBind, slot: g.slot, message: len(g.token)}).appendTo(frames), g.token...)
		}
	}
	frames, err := appendFrame(frames, h, x.request)
	if err != nil {
		c.claim(h.id)
		return 0, fault.New(syscall.EINVAL, "%v", err)
	}
	if x.Grant != nil {
		c.bound[h.slot] = x.Grant
	}
	if err := w.flush(frames, payload); err != nil {
		c.fail(err)
	}
	return h.id, nil
}

// claim takes a call out of pending, if it is still there.
func (c *Conn) claim(call callID) *exchange {
	c.mu.Lock()
	defer c.mu.Unlock()
	x := c.pending[call]
	delete(c.pending, call)
	return x
}

func (c *Conn) receive() {
	for {
		h, err := c.wire.readHeader()
		if err != nil {
			c.fail(err)
			return
		}
		var x *exchange
		if h.code != codeBusy {
			x = c.claim(h.id)
		}
		if err = c.readReply(&h, x); err != nil {
			c.fail(err)
		}
		if x != nil {
			if err != nil {
				x.err = c.failure()
			}
			close(x.done)
		}
		if err != nil {
			return
		}
	}
}

// readReply reads the rest of a frame into x, which is nil if nobody waits.
func (c *Conn) readReply(h *header, x *exchange) error {
	w := c.wire
	if h.code == codeError && h.payload == 0 {
		refusal := new(pb.Error)
		if err := w.readMessage(h, maxRequest, refusal); err != nil {
			return err
		}
		if h.id == 0 {
			return fault.Decode(refusal)
		}
		if x != nil {
			x.err = fault.Decode(refusal)
		}
		return nil
	}
	if x == nil {
		_, err := w.in.Discard(h.message + h.onSocket())
		return err
	}
	due := len(x.Receive)
	if x.window != nil {
		due = 0
	}
	if h.code != codeReply || h.payload != due || h.flags != 0 {
		return malformed("a reply of kind %d has %d bytes where %d are due", h.code, h.payload, due)
	}
	c.filling.Store(true)
	defer c.filling.Store(false)
	if err := w.readMessage(h, maxMessage, x.reply); err != nil {
		return err
	}
	_, err := io.ReadFull(w.in, x.Receive[:due])
	return err
}

// watch ends the connection when the server is silent or a call is overdue. It
// counts ticks, not time, so that a pause of this process blames nobody.
func (c *Conn) watch() {
	ticker := time.NewTicker(timing.Tick)
	defer ticker.Stop()
	var quiet time.Duration
	for seen := c.wire.reads.Load(); ; {
		select {
		case <-c.closed:
			return
		case <-ticker.C:
		}
		oldest, waiting := c.oldest()
		if reads := c.wire.reads.Load(); reads != seen || !waiting && !c.filling.Load() {
			seen, quiet = reads, 0
		} else if quiet += timing.Tick; quiet >= timing.Silence {
			c.fail(errors.New("the server has not answered for " + timing.Silence.String()))
		}
		if waiting && time.Since(oldest) > c.deadline {
			c.fail(errors.New("a call got no reply within " + c.deadline.String()))
		}
	}
}

func (c *Conn) oldest() (started time.Time, waiting bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, x := range c.pending {
		if !waiting || x.started.Before(started) {
			started, waiting = x.started, true
		}
	}
	return started, waiting
}
