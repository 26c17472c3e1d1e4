package lease

import (
	"context"
	"slices"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
)

// taker is a client in the queue for an append token.
type taker struct {
	client  *Client
	granted chan struct{}
}

// AcquireToken gives c the right to append to a file. A holder is asked to
// publish its appends and hand over; takers are served in order.
func (t *Table) AcquireToken(ctx context.Context, c *Client, handle uint64) (id.Ino, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, err := t.fileOf(c, handle, true)
	switch {
	case err != nil:
		return 0, err
	case t.awaited > 0 && f.token != c:
		return 0, errGrace
	case f.token == nil || f.token == c:
		f.token = c
		return f.ino, nil
	}
	w := &taker{c, make(chan struct{})}
	f.takers = append(f.takers, w)
	f.recall()
	t.wait(ctx, w.granted)
	f.takers = slices.DeleteFunc(f.takers, func(other *taker) bool { return other == w })
	if f.token != c {
		return 0, fault.Of(fault.Again, "another client is appending to the file, and has not handed over")
	}
	return f.ino, nil
}

// recall asks the holder for the token, if anyone wants it.
func (f *file) recall() {
	if c := f.token; c != nil && len(f.takers) > 0 && !slices.Contains(c.recalls, f.ino) {
		c.recalls = append(c.recalls, f.ino)
		select {
		case c.recalled <- struct{}{}:
		default:
		}
	}
}

// ReturnToken passes the token on, if c holds it.
func (t *Table) ReturnToken(c *Client, handle uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f, err := t.fileOf(c, handle, false); err == nil {
		f.returnToken(c)
	}
}

func (f *file) returnToken(c *Client) {
	if f.token != c {
		return
	}
	if f.token = nil; len(f.takers) > 0 {
		next := f.takers[0]
		f.token, f.takers = next.client, f.takers[1:]
		close(next.granted)
		f.recall()
	}
}

// MayResize refuses a change of size under an appender on another client.
func (t *Table) MayResize(c *Client, ino id.Ino) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.files[ino]; f != nil && f.token != nil && f.token != c {
		return fault.Of(fault.NeedToken, "another client is appending to the file")
	}
	return nil
}
