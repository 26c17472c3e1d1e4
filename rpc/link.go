package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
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
	// connecting is held while a connection is made.
	connecting chan struct{}

	mu sync.Mutex
	// failed is the outcome of the latest attempt to connect.
	failed   error
	failedAt time.Time
	// broken says why the one-sided transport is being rested, since brokenAt.
	broken   error
	brokenAt time.Time
}

// channel is one connection and its transport.
type channel struct {
	conn *Conn
	path atomic.Pointer[path]
	// retryAt, in Unix nanoseconds, is when to try RDMA again; zero for never.
	retryAt atomic.Int64
}

type path struct {
	transport Transport
	reason    string
	// via is nil for TCP.
	via exposer
}

func (c *channel) alive() bool {
	select {
	case <-c.conn.closed:
		return false
	default:
		return true
	}
}

// close returns once the server can reach no more of this process's memory.
func (c *channel) close() {
	c.conn.Close()
	if via := c.path.Load().via; via != nil {
		via.close()
	}
}

// Connect makes the connection now, and says what it picked.
func (l *Link) Connect(ctx context.Context) (LinkStatus, error) {
	c, err := l.channel(ctx)
	if err != nil {
		return LinkStatus{}, fault.Blame(err, l.peer.Load())
	}
	return l.status(c), nil
}

// Suspect reports whether the latest attempt to connect failed, not long ago.
func (l *Link) Suspect() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failed != nil && time.Since(l.failedAt) < timing.TransportRetry
}

func (l *Link) status(c *channel) LinkStatus {
	p := c.path.Load()
	return LinkStatus{Server: l.peer.Load().GetName(), Transport: p.transport, Reason: p.reason}
}

// do repeats a call once if its transport broke. Every call to a gfsd may be
// repeated.
func (l *Link) do(ctx context.Context, x *exchange) error {
	again := *x
	err := l.attempt(ctx, x)
	if fault.KindOf(err) == fault.Transport {
		err = l.attempt(ctx, &again)
	}
	return fault.Blame(err, l.peer.Load())
}

func (l *Link) attempt(ctx context.Context, x *exchange) error {
	c, err := l.channel(ctx)
	if err != nil {
		return err
	}
	payload, fill := x.Send, x.Receive != nil
	if fill {
		payload = x.Receive
	}
	options := &l.links.options
	if via := c.path.Load().via; via != nil && len(payload) >= options.InlineBelow {
		e, err := via.expose(ctx, payload, fill, max(x.Whole, len(payload)))
		switch {
		case err == nil:
			return l.oneSided(ctx, c, x, e)
		case ctx.Err() != nil:
			return ctx.Err()
		case !c.alive():
			return c.conn.failure()
		case !options.Transport.automatic():
			return fault.New(syscall.EIO, "%s: %v", options.Transport, err)
		}
	}
	if err = c.conn.do(ctx, x); err == nil {
		l.links.moved[BySocket].Add(uint64(len(payload)))
	}
	return err
}

func (l *Link) oneSided(ctx context.Context, c *channel, x *exchange, e exposure) error {
	defer e.release()
	copy(e.standIn, x.Send)
	x.window = &e.window
	err := c.conn.do(ctx, x)
	switch {
	case err == nil:
		copy(x.Receive, e.standIn)
		l.links.moved[e.way].Add(uint64(len(x.Send) + len(x.Receive)))
		l.links.sent.Add(uint64(len(x.Send)))
	case fault.KindOf(err) == fault.Transport:
		l.rest(err)
		c.close()
	case !c.alive():
		c.close()
		if l.resting() != nil && ctx.Err() == nil {
			return fault.Of(fault.Transport, "%v", err)
		}
	}
	return err
}

// rest keeps an automatic link on TCP for a while.
func (l *Link) rest(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.broken, l.brokenAt = cause, time.Now()
}

func (l *Link) resting() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.links.options.Transport.automatic() || time.Since(l.brokenAt) >= timing.TransportRetry {
		return nil
	}
	return l.broken
}

func (l *Link) channel(ctx context.Context) (*channel, error) {
	if c := l.current.Load(); c != nil && c.alive() {
		if at := c.retryAt.Load(); at != 0 && time.Now().UnixNano() >= at && c.retryAt.CompareAndSwap(at, 0) {
			l.links.spawn(func() { _ = l.choose(l.links.ctx, c) })
		}
		return c, nil
	}
	asked := time.Now()
	select {
	case l.connecting <- struct{}{}:
		defer func() { <-l.connecting }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if c := l.current.Load(); c != nil && c.alive() {
		return c, nil
	}
	// Those who queued behind a failed attempt share its outcome.
	l.mu.Lock()
	failed, at := l.failed, l.failedAt
	l.mu.Unlock()
	if failed != nil && at.After(asked) {
		return nil, failed
	}
	c, err := l.connect(ctx)
	if errors.Is(err, errSpoiled) {
		c, err = l.connect(ctx)
	}
	if ctx.Err() == nil {
		l.mu.Lock()
		l.failed, l.failedAt = err, time.Now()
		l.mu.Unlock()
	}
	return c, err
}

// errSpoiled means that a transport failed its test, and took the connection with it.
var errSpoiled = fault.Of(fault.Unreachable, "the transport failed its test")

func (l *Link) connect(ctx context.Context) (*channel, error) {
	ls, peer := l.links, l.peer.Load()
	conn, err := dial(ctx, dialing{
		address: peer.GetAddress(), who: ls.who, server: id.Server(peer.GetId()),
		deadline: ls.options.Deadline, congestion: ls.options.Congestion, sent: &ls.sent,
	})
	if err != nil {
		return nil, err
	}
	c := &channel{conn: conn}
	c.path.Store(&path{transport: TCP, reason: "asked for"})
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
	if err := l.choose(ctx, c); err != nil {
		conn.Close()
		return nil, err
	}
	l.current.Store(c)
	return c, nil
}

// choose gives a channel that is on TCP the best transport that is allowed.
func (l *Link) choose(ctx context.Context, c *channel) error {
	wanted := l.links.options.Transport
	if wanted == TCP {
		return nil
	}
	if cause := l.resting(); cause != nil {
		c.retryAt.Store(time.Now().Add(timing.TransportRetry).UnixNano())
		l.settle(c, &path{transport: TCP, reason: "for now, after a failure: " + cause.Error()})
		return nil
	}
	var passed []string
	for _, t := range []Transport{Shm, RDMA} {
		if !wanted.allows(t) {
			continue
		}
		p, err := l.setUp(ctx, c.conn, t)
		if err == nil {
			if err = prove(ctx, c.conn, p.via); err == nil {
				l.settle(c, p)
				return nil
			}
			p.via.close()
			if wanted.automatic() && ctx.Err() == nil {
				l.rest(fmt.Errorf("%s: %w", t, err))
				c.close()
				return errSpoiled
			}
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case !c.alive():
			return c.conn.failure()
		case !wanted.automatic():
			return fault.New(syscall.EIO, "%s: %v", t, err)
		}
		passed = append(passed, fmt.Sprintf("no %s: %v", t, err))
	}
	// A link that has had RDMA may get it back, when a port comes up again.
	l.mu.Lock()
	if l.broken != nil {
		c.retryAt.Store(time.Now().Add(timing.TransportRetry).UnixNano())
	}
	l.mu.Unlock()
	l.settle(c, &path{transport: TCP, reason: strings.Join(passed, "; ")})
	return nil
}

func (l *Link) setUp(ctx context.Context, c *Conn, t Transport) (*path, error) {
	if t == Shm {
		return l.links.offerShm(ctx, c)
	}
	return l.links.offerRDMA(ctx, c)
}

func (l *Link) settle(c *channel, p *path) {
	if before := c.path.Swap(p); before.reason != p.reason {
		l.links.options.Log.Info("link", "to", l.peer.Load().GetName(), "transport", p.transport, "reason", p.reason)
	}
	if !c.alive() {
		c.close()
	}
}
