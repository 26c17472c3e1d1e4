package rpc

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/ready"
)

const (
	// inlineTime is how long the reading goroutine may serve one call before
	// another takes over the reading.
	inlineTime = 2 * time.Millisecond
	// After a call overran, so many of its method go to workers: the fewest at
	// first, as the process may merely have been paused, and more while it recurs.
	fewestSlow, mostSlow = 4, 1024
	// smallPayload is the size up to which a hand-over costs more than the work.
	smallPayload = 64 << 10
)

// inliner lets a connection's reader serve a call itself. Waking a worker
// costs as much as a small call, and in a virtual machine much more.
type inliner struct {
	// serving is the number of the call that the reader is serving; zero if none,
	// or once another goroutine has become the reader.
	serving atomic.Uint64
	// watched is set while the overseer knows of this connection.
	watched atomic.Bool
	// seen belongs to the overseer.
	seen uint64
	// calls and overran belong to whoever is the reader.
	calls   atomic.Uint64
	overran [256]overrun
	code    code
}

// overrun is a method's record of being slow.
type overrun struct {
	// left counts the calls that are yet to go to workers, of sentence.
	left, sentence uint16
}

// suits reports whether serving r inline is likely to keep nothing waiting.
// With cores to spare, large payloads are better spread over them.
func (p *Peer) suits(r *Request) bool {
	o := &p.inline.overran[r.header.code]
	if o.left > 0 {
		o.left--
		return false
	}
	o.sentence -= (o.sentence + 15) / 16
	switch {
	case r.handler == nil, r.handler.traits&waits != 0, r.OneSided() && !r.inPlace():
		return false
	case ready.FewCores() && r.streams():
		return true
	}
	return r.size() <= smallPayload && p.wire.in.Buffered() == 0
}

// size is how much data the call moves, either way.
func (r *Request) size() int {
	if r.handler.traits&fills != 0 {
		return max(r.header.payload, int(r.message.(sized).GetLength()))
	}
	return r.header.payload
}

// streams reports whether r is a write that needs no other server, or a large
// read. Small reads are better off together, as each may wait for the disk.
func (r *Request) streams() bool {
	if r.handler.traits&fills != 0 {
		return r.size() > smallPayload
	}
	return r.header.payload > 0 && r.binding != nil && len(r.binding.grant.GetReplicas()) <= 1
}

// serveInline reports whether the caller is still the reader.
func (p *Peer) serveInline(r *Request) bool {
	in := &p.inline
	in.code = r.header.code
	r.leisurely = len(r.Payload) > 0 && len(r.Payload) <= smallPayload && p.wire.in.Buffered() > 0
	call := in.calls.Load() + 1
	p.workers.Add(1)
	defer p.workers.Done()
	in.serving.Store(call)
	if in.calls.Store(call); !in.watched.Swap(true) {
		p.server.overseer.watch(p)
	}
	r.answer()
	if in.serving.CompareAndSwap(call, 0) {
		return true
	}
	p.wire.plain.push() // the calls after it have had their replies
	return false
}

// overseer finds readers that are stuck in a call. It sleeps while none is busy.
type overseer struct {
	mu    sync.Mutex
	peers []*Peer
	woken chan struct{}
}

func (o *overseer) watch(p *Peer) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.peers = append(o.peers, p); len(o.peers) == 1 {
		select {
		case o.woken <- struct{}{}:
		default:
		}
	}
}

func (o *overseer) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-o.woken:
		}
		for o.round() {
			time.Sleep(inlineTime)
		}
	}
}

// round reports whether any connection is left to watch.
func (o *overseer) round() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.peers = slices.DeleteFunc(o.peers, func(p *Peer) bool {
		in := &p.inline
		if calls := in.calls.Load(); calls != in.seen {
			in.seen = calls
			return false
		}
		// From here on a new call puts the connection back on the list.
		in.watched.Store(false)
		if in.serving.CompareAndSwap(in.seen, 0) {
			o := &in.overran[in.code]
			o.sentence = min(max(4*o.sentence, fewestSlow), mostSlow)
			o.left = o.sentence
			p.wire.plain.push()
			go p.read()
		}
		return in.calls.Load() == in.seen || in.watched.Swap(true)
	})
	return len(o.peers) > 0
}
