package rpc

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/timing"
)

// Calls draw on memory that all connections of a class share. Slow peers can hold
// all of that, so each connection also has a spare: the right to go without the
// shared memory, for one call at a time. That is less than the kernel lets its
// socket hold, and takes nothing while there is no want. While the shared memory
// changes hands, a call rather waits its turn: spares are cold, and there can be many.

const (
	// messageMemory bounds the large requests that are held at once, per class.
	messageMemory = 256 << 20
	// payloadMemory bounds the payloads that are held at once, per class.
	payloadMemory = 64 << 20
	// A call takes its spare once no shared memory has come back for one look, or after mostLooks.
	look, mostLooks = 100 * time.Millisecond, 10
)

// turnover tells whether the shared memory of a class is changing hands.
type turnover struct {
	returns atomic.Uint64
	// stuckAt is the latest count of returns that has stood still for a look, plus one.
	stuckAt atomic.Uint64
}

// awaitStandstill returns at once if nothing has come back since the last standstill.
func (t *turnover) awaitStandstill(ctx context.Context) {
	for range mostLooks {
		seen := t.returns.Load()
		if t.stuckAt.Load() == seen+1 || timing.Sleep(ctx, look) != nil {
			return
		}
		if t.returns.Load() == seen {
			t.stuckAt.Store(seen + 1)
			return
		}
	}
}

// class separates the memory of clients' calls from that of servers' calls. A
// client's write holds its buffer while it waits for another server; if that
// server's call needed the same memory, two servers could wait for each other.
type class uint8

const (
	clientClass class = iota
	serverClass
	classes
)

// takeBuffer gives the call a buffer for n bytes of payload.
func (r *Request) takeBuffer(n int) error {
	shared := r.server.payloads[r.class]
	if r.pooled = shared.TryGet(n); r.pooled != nil {
		return nil
	}
	err := r.orSpare(func(ctx context.Context) (err error) {
		r.pooled, err = shared.Get(ctx, n)
		return err
	})
	if err == nil && r.pooled == nil {
		r.pooled = pool.Scratch(n)
	}
	return err
}

// chargeMessage makes room for the call's message. The spare covers an ordinary one.
func (r *Request) chargeMessage() error {
	shared, n := r.server.messages[r.class], int64(r.header.message)
	if shared.TryAcquire(n) {
		r.charged = n
		return nil
	}
	acquire := func(ctx context.Context) (err error) {
		if err = shared.Acquire(ctx, n); err == nil {
			r.charged = n
		}
		return err
	}
	if n > maxRequest {
		return acquire(r.ctx)
	}
	return r.orSpare(acquire)
}

// orSpare returns nil once acquire has, or once the call holds its connection's spare.
// It waits for both, as the call that has the spare may be waiting for this one.
func (r *Request) orSpare(acquire func(context.Context) error) error {
	if r.spared {
		return nil
	}
	ctx, cancel := context.WithCancel(r.ctx)
	spare, shared, taken := r.spare, &r.server.turnover[r.class], make(chan bool, 1)
	go func() {
		defer cancel()
		if shared.awaitStandstill(ctx); ctx.Err() != nil {
			taken <- false
			return
		}
		select {
		case spare <- struct{}{}:
			taken <- true
		case <-ctx.Done():
			taken <- false
		}
	}()
	err := acquire(ctx)
	cancel()
	if r.spared = <-taken; r.spared {
		return nil
	}
	return err
}

func (r *Request) releaseMemory() {
	r.pooled.Release()
	if r.charged > 0 {
		r.server.messages[r.class].Release(r.charged)
	}
	if r.spared {
		<-r.spare
	} else if r.pooled != nil || r.charged > 0 {
		r.server.turnover[r.class].returns.Add(1)
	}
}
