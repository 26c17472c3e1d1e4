package rpc

import (
	"context"
	"fmt"
	"sync"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/verbs"
)

// rdmaClient is the caller's side of RDMA. It posts nothing: the server does
// all the work. Its protection domain is its own, so that the keys given to one
// server open nothing that was meant for another.
type rdmaClient struct {
	links   *Links
	arena   *arena
	queues  queuePairs
	closing sync.Once
}

func (ls *Links) offerRDMA(ctx context.Context, c *Conn, offer *pb.Rail, route verbs.Route) (*rail, error) {
	d, err := ls.devices.get(route)
	if err != nil {
		return nil, err
	}
	domain, err := d.NewDomain()
	if err != nil {
		ls.devices.distrust(d)
		ls.devices.put(d)
		return nil, err
	}
	r := &rdmaClient{links: ls, arena: &arena{
		pins: ls.pins, domain: domain, access: remoteAccess, buffers: map[*Buffer]*pin{},
		maxSlabs: max(ls.options.ArenaSize/slabSize, 1),
		done:     func() { domain.Close(); ls.devices.put(d) },
	}}
	if r.queues, err = newQueuePairs(domain, route, ls.options.QueuePairs, 1); err == nil {
		err = r.connect(ctx, c, offer)
	}
	if err != nil {
		r.close()
		return nil, err
	}
	ls.hadRDMA.Store(true)
	added := &rail{exposer: r, number: railNumber(offer.Number), transport: RDMA, name: route.String(), route: route}
	return added, prove(ctx, c, added, len(r.queues))
}

func (r *rdmaClient) connect(ctx context.Context, c *Conn, offer *pb.Rail) error {
	// Too low a limit on locked memory shows here, before the server does any work.
	first, err := r.arena.slab(ctx)
	if err != nil {
		return err
	}
	first.release()
	offer.QueuePairs = r.queues.addresses()
	theirs, err := setUpRDMA.Call(ctx, c, offer)
	if err != nil {
		return fmt.Errorf("on the server: %w", err)
	}
	return r.queues.connect(theirs.QueuePairs)
}

// expose falls back on the arena for memory that cannot be registered, such
// as a mapping of a file. A whole of zero asks for the arena.
func (r *rdmaClient) expose(ctx context.Context, buf []byte, fill bool, whole int) (exposure, error) {
	o := &r.links.options
	var x *pin
	if b := r.links.buffers.holding(buf); b != nil && int64(len(b.memory)) <= o.PinBudget {
		x, _ = r.arena.registered(ctx, b)
	}
	if x == nil && whole > 0 && o.dynamic(whole) {
		access := verbs.RemoteRead
		if fill {
			access = remoteAccess
		}
		x, _ = r.arena.dynamic(ctx, buf, access)
	}
	var standIn []byte
	if x == nil {
		var err error
		if x, err = r.arena.slab(ctx); err != nil {
			return exposure{}, err
		}
		standIn = x.Bytes()[:len(buf)]
		buf = standIn
	}
	remote := x.Remote(buf)
	return exposure{window: window{addr: remote.Addr, key: remote.Key}, way: x.kind, standIn: standIn, release: x.release}, nil
}

func (r *rdmaClient) close() {
	r.closing.Do(func() {
		r.queues.close()
		r.arena.close()
	})
}
