package rpc

import (
	"cmp"
	"context"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// Link is the connection to one gfsd. It connects when a call needs it, so a
// failure costs only the calls that were under way.
type Link struct {
	links   *Links
	peer    atomic.Pointer[pb.Peer]
	current atomic.Pointer[channel]

	mu sync.Mutex
	// underway is the attempt to connect that is running, and last the one before.
	underway, last *attempt
}

// attempt is one try at connecting, shared by all who wait for it.
type attempt struct {
	done    chan struct{}
	channel *channel
	err     error
	ended   time.Time
	// timedOut says that it failed slowly.
	timedOut bool
}

// shortWait is how long callers wait for a server whose last attempt timed out.
// They have better things to do, such as turning to another replica.
const shortWait = 250 * time.Millisecond

// Connect makes the connection now, and says what it picked.
func (l *Link) Connect(ctx context.Context) (LinkStatus, error) {
	c, err := l.channel(ctx)
	if err != nil {
		return LinkStatus{}, fault.Blame(err, l.peer.Load())
	}
	return c.status(), nil
}

// Suspect reports whether the latest attempt to connect failed, not long ago.
func (l *Link) Suspect() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last != nil && l.last.err != nil && time.Since(l.last.ended) < timing.TransportRetry
}

// do repeats a call whose rail broke: on the next rail, and at last on the
// socket. The server has answered such a call, so it cannot take effect later.
func (l *Link) do(ctx context.Context, x *exchange) (err error) {
	for range l.links.options.Ports + 2 {
		if err = l.send(ctx, x); fault.KindOf(err) != fault.Transport {
			break
		}
		x.window, x.err = nil, nil
	}
	return fault.Blame(err, l.peer.Load())
}

func (l *Link) send(ctx context.Context, x *exchange) error {
	c, err := l.channel(ctx)
	if err != nil {
		return err
	}
	payload := x.payload()
	if !l.links.options.inline(payload) {
		if done, err := l.oneSided(ctx, c, x, payload); done {
			return err
		}
	}
	if err = c.conn.do(ctx, x); err == nil {
		l.links.count(BySocket, x.Data)
	}
	return err
}

func (d Data) payload() []byte {
	if d.Receive != nil {
		return d.Receive
	}
	return d.Send
}

// count notes a completed call. The socket counts what it sends itself.
func (ls *Links) count(w Way, d Data) {
	if ls.moved[w].Add(uint64(len(d.payload()))); w != BySocket {
		ls.sent.Add(uint64(len(d.Send)))
	}
}

// oneSided reports false if the call is to go on the socket after all.
func (l *Link) oneSided(ctx context.Context, c *channel, x *exchange, payload []byte) (done bool, err error) {
	wanted := l.links.options.Transport
	r := c.leastBusy()
	if r == nil {
		if wanted.automatic() {
			return false, nil
		}
		if err = c.improve(ctx, 1); err == nil {
			err = fault.Of(fault.Transport, "%s keeps failing", wanted)
		}
		return true, err
	}
	r.busy.Add(1)
	defer r.busy.Add(-1)
	e, err := r.expose(ctx, payload, x.Receive != nil, cmp.Or(x.Whole, len(payload)))
	switch {
	case err == nil:
	case ctx.Err() != nil:
		return true, ctx.Err()
	case isMemlock(err):
		return !wanted.automatic(), fault.New(syscall.EIO, "%s: %v", wanted, err)
	default:
		c.drop(r, err)
		return true, fault.Of(fault.Transport, "%v", err)
	}
	defer e.release()
	copy(e.standIn, x.Send)
	e.window.rail = r.number
	x.window = &e.window
	switch err = c.conn.do(ctx, x); {
	case err == nil:
		copy(x.Receive, e.standIn)
		l.links.count(e.way, x.Data)
	case fault.KindOf(err) == fault.Transport, !c.alive():
		// Only this cuts the server off from the memory that is about to be released.
		c.drop(r, err)
	}
	return true, err
}

func (l *Link) channel(ctx context.Context) (*channel, error) {
	if c := l.current.Load(); c != nil && c.alive() {
		c.improveIfDue()
		return c, nil
	}
	a, last := l.attempt()
	var impatient <-chan time.Time
	if last != nil && last.timedOut && time.Since(last.ended) < timing.Deadline {
		impatient = time.After(shortWait)
	}
	select {
	case <-a.done:
		return a.channel, a.err
	case <-impatient:
		return nil, last.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// attempt returns the one that is under way or has just succeeded, or starts one.
func (l *Link) attempt() (a, last *attempt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.underway != nil {
		return l.underway, l.last
	}
	if l.last != nil && l.last.err == nil && l.last.channel.alive() {
		return l.last, nil
	}
	a = &attempt{done: make(chan struct{})}
	if !l.links.spawn(func() {
		started := time.Now()
		if a.channel, a.err = l.connect(l.links.ctx); l.links.ctx.Err() != nil {
			a.err = fs.ErrClosed
		}
		a.ended = time.Now()
		a.timedOut = fault.KindOf(a.err) == fault.Unreachable && a.ended.Sub(started) > timing.Tick
		l.mu.Lock()
		l.underway, l.last = nil, a
		l.mu.Unlock()
		close(a.done)
	}) {
		a.err = fs.ErrClosed
		close(a.done)
		return a, nil
	}
	l.underway = a
	return a, l.last
}

func (l *Link) connect(ctx context.Context) (*channel, error) {
	ls, peer := l.links, l.peer.Load()
	conn, err := dial(ctx, dialing{
		address: peer.GetAddress(), who: ls.who, server: id.Server(peer.GetId()),
		deadline: ls.options.Deadline, congestion: ls.options.Congestion, sent: &ls.sent,
	})
	if err != nil {
		return nil, err
	}
	c := newChannel(ls, peer.GetName(), conn)
	if !ls.spawn(func() {
		select {
		case <-conn.closed:
		case <-ls.ctx.Done():
		}
		c.close()
	}) {
		conn.Close()
		return nil, fs.ErrClosed
	}
	// The first rail is waited for; further ones come in the background.
	if err := c.improve(ctx, 1); err != nil {
		conn.Close()
		return nil, err
	}
	l.current.Store(c)
	c.improveIfDue()
	return c, nil
}
