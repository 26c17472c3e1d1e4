package lease

import (
	"context"
	"slices"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// taker is a client in the queue for an append token.
type taker struct {
	client *Client
	// published says that it has no unpublished write in the file.
	published bool
	granted   chan struct{}
}

// AcquireToken gives c the right to append to a file. A holder is asked to
// publish its appends and hand over; takers are served in order.
func (t *Table) AcquireToken(ctx context.Context, c *Client, q *pb.TokenRequest) (id.Ino, error) {
	if err := t.noteAppender(ctx, c); err != nil {
		return 0, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	f, err := t.fileOf(c, q.Handle, true)
	switch {
	case err != nil:
		return 0, err
	case t.awaited > 0 && f.token != c:
		return 0, errGrace
	case f.token == nil || f.token == c:
		f.token = c
		return f.ino, nil
	}
	w := &taker{c, q.Published, make(chan struct{})}
	f.takers = append(f.takers, w)
	f.recall()
	t.wait(ctx, w.granted)
	f.takers = slices.DeleteFunc(f.takers, func(other *taker) bool { return other == w })
	if f.token != c {
		return 0, fault.Of(fault.Again, "another client is appending to the file, and has not handed over")
	}
	return f.ino, nil
}

// noteAppender records that c may hold tokens. After a restart, changes of size
// wait for such clients, and for no others.
func (t *Table) noteAppender(ctx context.Context, c *Client) error {
	t.mu.Lock()
	known := c.appends
	if t.mu.Unlock(); known {
		return nil
	}
	err := t.db.Run(ctx, func(tx *record.Tx) error {
		if key, r := record.Under(record.Leases, c.ID), new(pb.LeaseRecord); tx.Get(key, r) {
			r.Appends = true
			tx.Put(key, r)
		}
		return nil
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	c.appends = c.appends || err == nil
	return err
}

// recall asks the holder for the token, if anyone wants it.
func (f *file) recall() {
	if f.token != nil && len(f.takers) > 0 {
		f.token.recall(f.ino)
	}
}

func (c *Client) recall(ino id.Ino) {
	if !slices.Contains(c.recalls, ino) {
		c.recalls = append(c.recalls, ino)
		select {
		case c.recalled <- struct{}{}:
		default:
		}
	}
}

// ReturnToken passes the token on, if c holds it, and waits out a Pause.
func (t *Table) ReturnToken(ctx context.Context, c *Client, handle uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f, err := t.fileOf(c, handle, false); err == nil {
		f.returnToken(c)
		t.standStill(ctx, c, f.ino)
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
	switch f := t.files[ino]; {
	case f != nil && f.token == c:
	case f != nil && f.token != nil:
		return fault.Of(fault.NeedToken, "another client is appending to the file")
	case t.appenders > 0 && t.Predates(ino):
		return errGrace
	}
	return nil
}
