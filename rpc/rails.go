package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/verbs"
)

const (
	// maxRails is how many rails a connection can have had; then it is made anew.
	maxRails = 64
	// maxPorts leaves most of those for ports that fail and come back.
	maxPorts = 16
	// longestRetry bounds the pause between tries of a port that keeps failing.
	longestRetry = 10 * time.Minute
)

type railNumber uint32

// rail is one path for windows: shared memory, or one RDMA port.
type rail struct {
	exposer
	number    railNumber
	transport Transport
	name      string
	route     verbs.Route
	busy      atomic.Int32
}

// channel is one connection and its rails. All calls share the one socket, so
// losing a rail never lets a repeated write overtake another.
type channel struct {
	links  *Links
	server string
	conn   *Conn
	// rails is replaced under mu, never changed. Without any, payloads ride on the socket.
	rails atomic.Pointer[[]*rail]
	turn  atomic.Uint32
	// retryAt, in Unix nanoseconds, is when to look for more rails; zero for never.
	retryAt atomic.Int64

	// improving is held while rails are set up, and guards the fields below it.
	improving chan struct{}
	next      railNumber
	pause     time.Duration
	// most is the most RDMA rails that there have been at once.
	most int

	mu sync.Mutex
	// why says why there is no rail; said is the status that was last logged.
	why  string
	said LinkStatus
}

func newChannel(ls *Links, server string, conn *Conn) *channel {
	c := &channel{links: ls, server: server, conn: conn, improving: make(chan struct{}, 1), why: "asked for"}
	c.rails.Store(new([]*rail))
	return c
}

func (c *channel) alive() bool { return !ready.Closed(c.conn.closed) }

// close returns once the server can reach no more of this process's memory.
func (c *channel) close() {
	c.conn.Close()
	for _, r := range *c.rails.Load() {
		r.close()
	}
}

func (c *channel) status() LinkStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.describe()
}

func (c *channel) describe() LinkStatus {
	s := LinkStatus{Server: c.server, Transport: TCP, Reason: c.why}
	var names []string
	for _, r := range *c.rails.Load() {
		names = append(names, r.name)
		s.Transport, s.Reason = r.transport, strings.Join(names, ", ")
	}
	return s
}

// leastBusy favours the faster of unequal ports, as its calls end sooner.
func (c *channel) leastBusy() (best *rail) {
	rails, start := *c.rails.Load(), int(c.turn.Add(1)%maxRails)
	for i := range rails {
		if r := rails[(start+i)%len(rails)]; best == nil || r.busy.Load() < best.busy.Load() {
			best = r
		}
	}
	return best
}

// change edits the rails, and logs the result if it is news.
func (c *channel) change(why string, edit func([]*rail) []*rail) {
	c.mu.Lock()
	c.rails.Store(new(edit(slices.Clone(*c.rails.Load()))))
	c.why = why
	s := c.describe()
	news := s != c.said && c.alive()
	c.said = s
	if c.mu.Unlock(); news {
		c.links.options.Log.Info("link", "to", s.Server, "transport", s.Transport, "reason", s.Reason)
	}
	if !c.alive() {
		c.close()
	}
}

// drop cuts the server off from a rail, for good. Its port is tried again later.
func (c *channel) drop(r *rail, cause error) {
	r.close()
	if !slices.Contains(*c.rails.Load(), r) {
		return
	}
	c.retryAt.Store(time.Now().Add(timing.TransportRetry).UnixNano())
	c.change(fmt.Sprintf("for now, as %s failed: %v", r.transport, cause), func(rails []*rail) []*rail {
		return slices.DeleteFunc(rails, func(other *rail) bool { return other == r })
	})
}

func (c *channel) improveIfDue() {
	if at := c.retryAt.Load(); at != 0 && time.Now().UnixNano() >= at && c.retryAt.CompareAndSwap(at, 0) {
		c.links.spawn(func() { _ = c.improve(c.links.ctx, c.links.options.Ports) })
	}
}

// improve sets up rails until there are so many, or no more can be had. It
// fails if a transport that was asked for by name is left without any.
func (c *channel) improve(ctx context.Context, enough int) error {
	wanted := c.links.options.Transport
	if wanted == TCP {
		return nil
	}
	select {
	case c.improving <- struct{}{}:
		defer func() { <-c.improving }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var passed []string
	for _, t := range []Transport{Shm, RDMA} {
		rails := *c.rails.Load()
		if !wanted.allows(t) || len(rails) >= enough || len(rails) > 0 && (t == Shm || rails[0].transport == Shm) {
			continue
		}
		err := c.add(ctx, t, enough)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case !c.alive():
			return c.conn.failure()
		case len(*c.rails.Load()) > 0:
		case !wanted.automatic():
			return fault.New(syscall.EIO, "%s: %v", t, err)
		default:
			passed = append(passed, fmt.Sprintf("no %s: %v", t, err))
		}
	}
	if len(passed) > 0 && len(*c.rails.Load()) == 0 {
		c.change(strings.Join(passed, "; "), func(rails []*rail) []*rail { return rails })
	}
	return nil
}

func (c *channel) add(ctx context.Context, t Transport, enough int) error {
	if t == Shm {
		return c.lay(func(number railNumber) (*rail, error) { return c.links.offerShm(ctx, c.conn, number) })
	}
	if c.conn.wire.sealer != nil {
		return errEncrypted
	}
	routes, err := routesBeside(c.conn.LocalAddr())
	untried := false
	for ordinal, route := range routes {
		rails := *c.rails.Load()
		if slices.ContainsFunc(rails, func(r *rail) bool { return r.route.Device == route.Device && r.route.Port == route.Port }) {
			continue
		}
		if untried = len(rails) >= enough; untried || ctx.Err() != nil {
			break
		}
		failure := c.lay(func(number railNumber) (*rail, error) {
			return c.links.offerRDMA(ctx, c.conn, &pb.Rail{Number: uint32(number), Ordinal: uint32(ordinal)}, route)
		})
		err = cmp.Or(err, failure)
	}
	have := len(*c.rails.Load())
	c.most = max(c.most, have)
	switch {
	case untried && enough < c.links.options.Ports:
		c.retryAt.Store(time.Now().UnixNano())
	case have < c.most, err != nil && len(routes) > 0:
		// A port that has failed, or has gone, may come back.
		c.pause = min(max(2*c.pause, timing.TransportRetry), longestRetry)
		c.retryAt.Store(time.Now().Add(c.pause).UnixNano())
	default:
		c.pause = 0
	}
	return err
}

func (c *channel) lay(offer func(railNumber) (*rail, error)) error {
	if c.next == maxRails {
		c.conn.Close()
		return c.conn.failure()
	}
	c.next++
	r, err := offer(c.next - 1)
	if errors.Is(err, syscall.EOPNOTSUPP) {
		c.next-- // the server has not used the number
	}
	if err == nil {
		c.change("", func(rails []*rail) []*rail { return append(rails, r) })
	}
	return err
}

func isMemlock(err error) bool { return errors.Is(err, verbs.ErrMemlock) }
