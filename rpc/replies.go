package rpc

import (
	"errors"
	"io"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/ready"
)

// receive reads replies whenever no caller does.
func (c *Conn) receive() {
	var err error
	arrived := func(uintptr) bool {
		c.reading.Lock()
		if err = c.wire.await(looking); !errors.Is(err, errNothing) {
			return true
		}
		c.reading.Unlock()
		return false
	}
	for err == nil {
		if failure := c.idle.Sleep(arrived); failure != nil {
			c.fail(failure)
			return
		}
		c.wire.plain.reading.waiter = c.idle
		if err == nil {
			err = c.readFrame()
		} else {
			c.fail(err)
		}
		c.reading.Unlock()
	}
}

// takeOver makes a lone caller the reader, if that is likely to spare it being
// woken by another goroutine. It must then call handBack.
func (c *Conn) takeOver() bool {
	if !c.reading.TryLock() {
		return false
	}
	if !c.wire.plain.habit.Pays() {
		c.reading.Unlock()
		return false
	}
	c.idle.Postpone()
	c.wire.plain.reading.waiter = c.midFrame
	return true
}

// diversion is where the reader wants one call's payload.
type diversion struct {
	x    *exchange
	to   []byte
	used bool
}

// handBack reads replies until x, if set, has its own or other callers have come.
// It reports whether x's payload went to buf, which may be nil.
func (c *Conn) handBack(x *exchange, buf []byte) (diverted bool) {
	defer c.reading.Unlock()
	c.diversion = diversion{x: x, to: buf}
	var err error
	for err == nil {
		// What has left the socket for a buffer would not wake receive.
		patience := trusting
		if x != nil && !ready.Closed(x.done) && c.callers.Load() == 1 {
			patience = lingering
		}
		if err = c.wire.await(patience); err == nil {
			err = c.readFrame()
			c.midFrame.Disarm()
		}
	}
	if !errors.Is(err, errNothing) {
		c.fail(err)
	} else if c.callers.Load() > 1 {
		c.rely()
	}
	diverted, c.diversion = c.diversion.used, diversion{}
	return diverted
}

// rely has receive read the next reply as soon as it comes.
func (c *Conn) rely() {
	if err := c.idle.Arm(); err != nil {
		c.fail(err)
	}
}

// readFrame reads one reply, and ends its call. An error has ended the connection.
func (c *Conn) readFrame() error {
	h, err := c.wire.readHeader()
	var x *exchange
	if err == nil {
		if h.code != codeBusy {
			x = c.claim(h.id)
		}
		err = c.readReply(&h, x)
	}
	if err != nil {
		c.fail(err)
		err = c.failure()
	}
	if x != nil {
		if err != nil {
			x.err = err
		}
		x.end()
	}
	return err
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
	into := x.Receive[:due]
	if d := &c.diversion; d.x == x && due > 0 && len(d.to) == due {
		into, d.used, x.diverted = d.to, true, true
	}
	_, err := io.ReadFull(w.in, into)
	return err
}
