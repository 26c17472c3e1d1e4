package engine

import (
	"context"
	"time"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// Append writes p at the end of the file, whoever else appends, and returns
// where it began. Other clients see all of it or none. unfinished says that the
// kernel may have split one write: nothing then comes between this call and the
// next, if that is prompt.
func (f *File) Append(ctx context.Context, p []byte, unfinished bool) (offset int64, count int, err error) {
	n := f.node
	t := turn{order: n.order, atomic: true, held: f.unpark()}
	if unfinished && !t.held {
		defer f.park(&t)
	} else {
		defer t.end()
	}
	if err = f.usable(f.writable); err == nil {
		err = t.take(ctx)
	}
	if err == nil {
		err = n.acquireToken(ctx)
	}
	// The end must be final: no failed write left to cut off, no large one on its way.
	if n.mu.Lock(); err == nil && n.unsettled() {
		n.mu.Unlock()
		err = n.publish(ctx, quietly, 0)
		n.mu.Lock()
	}
	offset, n.appended = n.size(), time.Now()
	if n.mu.Unlock(); err == nil {
		count, err = f.write(ctx, &t, p, offset)
	}
	return offset, count, err
}

// parkTime bounds the wait for the rest of a split append.
const parkTime = 500 * time.Millisecond

func (f *File) park(t *turn) {
	if t.held {
		f.parked.Store(time.AfterFunc(parkTime, f.node.order.unlock))
	}
}

// unpark reports whether the caller now holds the order lock.
func (f *File) unpark() bool {
	timer := f.parked.Swap(nil)
	return timer != nil && timer.Stop()
}

func (n *node) unsettled() bool {
	for _, w := range n.flying {
		if w.buffer == nil {
			return true
		}
	}
	return n.failedFrom != never
}

// acquireToken returns with the right to append, and the size that the last
// holder left. The caller holds order, so the token stays until it is done.
func (n *node) acquireToken(ctx context.Context) error {
	n.mu.Lock()
	held, published := n.token, n.mtime == 0 && len(n.flying) == 0
	n.mu.Unlock()
	if held {
		return nil
	}
	e, asked := n.engine, time.Now()
	err := n.through(true, func(handle uint64) error {
		return e.waiting(ctx, func() error {
			_, err := call(ctx, e, rpc.AcquireToken, &pb.TokenRequest{Handle: handle, Published: published}, func(reply *pb.AttrReply) {
				a := e.attrs.merge(cachedAttr{reply.Attr, asked})
				n.mu.Lock()
				defer n.mu.Unlock()
				n.token, n.appended = true, time.Now()
				n.adopt(a)
			})
			return err
		})
	})
	// gfmd may still take this client for one that stands still, so a write must ask it first.
	if err != nil && published {
		n.mu.Lock()
		defer n.mu.Unlock()
		clear(n.layouts)
	}
	return err
}

// waiting runs a call that gfmd may hold for a while.
func (e *Engine) waiting(ctx context.Context, wait func() error) error {
	select {
	case e.session.waiters <- struct{}{}:
		defer func() { <-e.session.waiters }()
		return wait()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// recall hands the token over in the background, once the appends made under
// it are published. gfmd asks again if this fails. It also asks writers that lack
// the token, and relies on their making no write until it has answered.
func (n *node) recall() {
	e := n.engine
	if !n.recalling.CompareAndSwap(false, true) {
		return
	}
	e.spawn(func() {
		err := n.order.lock(e.ctx)
		if n.recalling.Store(false); err != nil {
			return
		}
		defer n.order.unlock()
		if interrupted(n.publish(e.ctx, quietly, 0)) {
			return
		}
		n.mu.Lock()
		n.token = false
		n.mu.Unlock()
		_ = n.through(false, func(handle uint64) error {
			_, err := call(e.ctx, e, rpc.ReturnToken, &pb.TokenRequest{Handle: handle}, nil)
			return err
		})
	})
}
