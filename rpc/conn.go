package rpc

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/ready"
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
	// ended, if set, is called once done is closed.
	ended func()
	// leisurely lets the request wait for company.
	leisurely bool
	// diverted says that the reply's payload went elsewhere than to Receive.
	diverted bool
}

func (x *exchange) end() {
	if close(x.done); x.ended != nil {
		x.ended()
	}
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
	// bound and last are guarded by wire.writing.
	bound [grantSlots]*Grant
	last  callID

	// reading is held to read replies. idle wakes receive for them, except while
	// a lone caller reads its own; such a caller waits in midFrame instead.
	reading        sync.Mutex
	idle, midFrame *ready.Waiter
	diversion      diversion
	// callers counts those who wait for a call that the server does not hold, and
	// started the calls that nobody need wait for.
	callers, started atomic.Int32

	mu      sync.Mutex
	pending map[callID]*exchange
	err     error
	// filling is set while a reply's payload is read into a caller's buffer.
	filling atomic.Bool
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
	go func(failed map[callID]*exchange) {
		// A write may still be reading its payload.
		c.wire.writing.Lock()
		defer c.wire.writing.Unlock()
		for _, x := range failed {
			x.err = c.err
			x.end()
		}
	}(c.pending)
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
	if err := c.takeSlot(ctx); err != nil {
		return err
	}
	defer func() { <-c.slots }()
	alone := false
	if x.traits&waits == 0 {
		alone = c.callers.Add(1) == 1
		defer c.callers.Add(-1)
	}
	call, err := c.start(x, alone)
	if err != nil {
		return err
	}
	if ready.Closed(x.done) {
		return x.err
	}
	c.rely()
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

// takeSlot asks ctx for its channel only if it has to wait: the mount takes that
// for a sign that it should turn to other requests.
func (c *Conn) takeSlot(ctx context.Context) error {
	select {
	case c.slots <- struct{}{}:
		return nil
	default:
	}
	select {
	case c.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// start sends x. If it returns no error, x.done will be closed.
func (c *Conn) start(x *exchange, alone bool) (callID, error) {
	// A quick reply must find its caller reading, but a reader must not wait for
	// room to send. Only an idle connection is sure to have that.
	locked := c.wire.writing.TryLock()
	early := locked && alone && c.started.Load() == 0 && (len(x.Send) <= smallPayload || x.window != nil) && c.takeOver()
	if !early {
		c.rely()
	}
	if !locked {
		c.wire.writing.Lock()
	}
	call, err := c.sendLocked(x)
	if early && err != nil {
		c.handBack(nil, nil)
	} else if early || err == nil && alone && c.takeOver() {
		c.handBack(x, nil)
	}
	return call, err
}

// sendLocked is given wire.writing, and unlocks it.
func (c *Conn) sendLocked(x *exchange) (callID, error) {
	w := c.wire
	frames, payload, err := c.enter(x)
	call := c.last
	if err != nil {
		w.writing.Unlock()
		return 0, err
	}
	finish := func(err error) {
		if w.writing.Unlock(); err != nil {
			c.fail(err)
		}
	}
	if x.leisurely {
		w.plain.holdBack()
	}
	switch {
	case x.ended == nil:
		finish(w.flush(frames, payload))
	case w.flushAtOnce(frames, payload):
		finish(w.plain.finishWrite())
	default:
		// The server may be waiting for its replies to be read.
		c.rely()
		go func() { finish(w.plain.finishWrite()) }()
	}
	return call, nil
}

// enter makes x pending, and returns what to write. The caller holds wire.writing.
func (c *Conn) enter(x *exchange) (frames, _ []byte, err error) {
	h := header{id: c.last + 1, code: x.code, payload: len(x.Send)}
	payload := x.Send
	if x.window != nil {
		h.flags, h.window, payload = flagWindow, *x.window, nil
		if x.Receive != nil {
			h.flags, h.payload = flagWindow|flagFill, len(x.Receive)
		}
	}
	frames = c.wire.out[:0]
	if g := x.Grant; g != nil {
		h.flags, h.slot = h.flags|flagGrant, g.slot
		if c.bound[g.slot] != g {
			frames = append((&header{code: codeBind, slot: g.slot, message: len(g.token)}).appendTo(frames), g.token...)
		}
	}
	if frames, err = appendFrame(frames, h, x.request); err != nil {
		return nil, nil, fault.New(syscall.EINVAL, "%v", err)
	}
	if x.Grant != nil {
		c.bound[h.slot] = x.Grant
	}
	x.started, x.done = time.Now(), make(chan struct{})
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.last, c.pending[h.id] = h.id, x
	}
	return frames, payload, c.err
}

// claim takes a call out of pending, if it is still there.
func (c *Conn) claim(call callID) *exchange {
	c.mu.Lock()
	defer c.mu.Unlock()
	x := c.pending[call]
	delete(c.pending, call)
	return x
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
