package rpc

import (
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/ready"
)

// Started is a call that no goroutine waits for.
type Started struct {
	conn *Conn
	x    *exchange
}

// Haste says how soon a started call must leave.
type Haste uint8

const (
	// AtOnce is for a call that will soon be waited for.
	AtOnce Haste = iota
	// AtLeisure lets a small call share a packet with later ones, until Attend.
	AtLeisure
)

// Prompt reports whether Start is the better way to make a call with this
// payload. It is where the work is too little to be worth another thread, or
// there is no core to spare for one.
func (l *Link) Prompt(payload []byte) bool {
	_, _, prompt := l.prompt(payload)
	return prompt
}

// prompt returns the window too, unless the payload rides on the socket.
func (l *Link) prompt(payload []byte) (*channel, *window, bool) {
	c := l.current.Load()
	if c == nil || !c.alive() {
		return nil, nil, false
	}
	o := &l.links.options
	if o.inline(payload) || o.Transport.automatic() && len(*c.rails.Load()) == 0 {
		return c, nil, len(payload) <= smallPayload || ready.FewCores()
	}
	if a, number := c.shared(); a != nil {
		if offset, lent := a.offsetOf(payload); lent {
			return c, &window{addr: offset, rail: number}, true
		}
	}
	return nil, nil, false
}

// Start makes the call if it is Prompt and that takes no waiting, and otherwise
// returns nil. There is one attempt. ended gets its result on the goroutine that
// reads the connection, and must not wait for anything. It is told whether the
// payload went to the buffer of a Divert.
//
// After a failure, the server may still write to a Receive that is from Lend.
func (m Method[Q, R]) Start(l *Link, request Q, data Data, haste Haste, ended func(reply R, diverted bool, err error)) *Started {
	payload := data.payload()
	c, w, prompt := l.prompt(payload)
	if !prompt {
		return nil
	}
	c.improveIfDue()
	reply := m.newReply()
	x := &exchange{code: m.code, traits: m.traits, request: request, reply: reply, Data: data, window: w}
	x.leisurely = haste == AtLeisure && len(payload) <= smallPayload
	x.ended = func() {
		if c.conn.retire(); x.err == nil && w == nil {
			l.links.count(BySocket, data)
		} else if x.err == nil {
			l.links.count(ByShm, data)
		}
		ended(reply, x.diverted, fault.Blame(x.err, l.peer.Load()))
	}
	return c.conn.launch(x)
}

// launch sends x if that takes no waiting. x.ended must call retire.
func (c *Conn) launch(x *exchange) *Started {
	select {
	case c.slots <- struct{}{}:
	default:
		return nil
	}
	if !c.wire.writing.TryLock() {
		<-c.slots
		return nil
	}
	c.started.Add(1)
	if _, err := c.sendLocked(x); err != nil {
		c.retire()
		return nil
	}
	return &Started{c, x}
}

func (c *Conn) retire() {
	c.started.Add(-1)
	<-c.slots
}

// Attend must come before any wait for the call's end, or that may come a few
// milliseconds late. It reads replies itself for a moment, where that is faster.
func (s *Started) Attend() { s.Divert(nil) }

// Divert is Attend for a caller that would copy all of the call's Receive to buf.
// If the payload is still on the socket, it goes straight there instead, and the
// call has ended. Divert reports whether that is so, and never uses buf later.
func (s *Started) Divert(buf []byte) (diverted bool) {
	if s == nil || ready.Closed(s.x.done) {
		return false
	}
	c := s.conn
	c.wire.plain.push()
	defer c.callers.Add(-1)
	if c.callers.Add(1) == 1 && c.takeOver() {
		diverted = c.handBack(s.x, buf)
	}
	if !ready.Closed(s.x.done) {
		c.rely()
	}
	return diverted
}

// Lend returns MaxPayload bytes that the server can use in place, or nil if it
// shares no memory or has none to spare.
func (l *Link) Lend() *pool.Buffer {
	c := l.current.Load()
	if c == nil {
		return nil
	}
	a, _ := c.shared()
	if a == nil {
		return nil
	}
	// Checked last: the slab may be one that a failed call has just given back.
	b := a.lend()
	if !c.alive() {
		b.Release()
		return nil
	}
	return b
}

func (c *channel) shared() (*shmArena, railNumber) {
	for _, r := range *c.rails.Load() {
		if a, ok := r.exposer.(*shmArena); ok {
			return a, r.number
		}
	}
	return nil, 0
}
