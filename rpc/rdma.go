package rpc

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/verbs"
)

// devices shares open devices among connections.
type devices struct {
	mu   sync.Mutex
	open map[string]*device
}

type device struct {
	*verbs.Device
	name  string
	users int
	// arenas, on a server, are shared by all connections on the device.
	domain *verbs.Domain
	arenas [classes]*arena
}

func newDevices() *devices { return &devices{open: map[string]*device{}} }

// get opens the device, and finds the port, that serve a socket's address.
func (ds *devices) get(local net.Addr) (*device, verbs.Route, error) {
	route, err := verbs.FindRoute(local.(*net.TCPAddr).AddrPort().Addr().Unmap())
	if err != nil {
		return nil, route, err
	}
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := ds.open[route.Device]
	if d == nil {
		d = &device{name: route.Device}
		if d.Device, err = verbs.Open(route.Device); err != nil {
			return nil, route, err
		}
		ds.open[d.name] = d
	}
	d.users++
	return d, route, nil
}

// put ends one use. A device that failed may have been replaced by another of
// the same name, so it is not handed out again.
func (ds *devices) put(d *device, failed bool) {
	ds.mu.Lock()
	d.users--
	last := d.users == 0
	if (last || failed) && ds.open[d.name] == d {
		delete(ds.open, d.name)
	}
	ds.mu.Unlock()
	if !last {
		return
	}
	if d.domain != nil {
		for _, a := range d.arenas {
			a.close()
		}
		d.domain.Close()
	}
	d.Close()
}

// RDMAPort names the port that RDMA would use beside a socket at local.
func RDMAPort(local netip.Addr) (string, error) {
	route, err := verbs.FindRoute(local.Unmap())
	return route.String(), err
}

func encodeAddress(a verbs.Address) *pb.RdmaAddress {
	return &pb.RdmaAddress{Qpn: a.QPN, Psn: a.PSN, Lid: uint32(a.LID), Gid: a.GID[:], Mtu: uint32(a.MTU), MaxReads: uint32(a.MaxReads)}
}

func decodeAddress(m *pb.RdmaAddress) verbs.Address {
	a := verbs.Address{QPN: m.GetQpn(), PSN: m.GetPsn(), LID: uint16(m.GetLid()), MTU: int(m.GetMtu()), MaxReads: uint8(m.GetMaxReads())}
	copy(a.GID[:], m.GetGid())
	return a
}

// rdmaClient is the caller's side of RDMA. It posts nothing: the server does
// all the work. Its protection domain is its own, so that the keys given to one
// server open nothing that was meant for another.
type rdmaClient struct {
	links   *Links
	arena   *arena
	queue   *verbs.QueuePair
	closing sync.Once
}

func (ls *Links) offerRDMA(ctx context.Context, c *Conn) (*path, error) {
	d, route, err := ls.devices.get(c.LocalAddr())
	if err != nil {
		return nil, err
	}
	domain, err := d.NewDomain()
	if err != nil {
		ls.devices.put(d, true)
		return nil, err
	}
	r := &rdmaClient{links: ls, arena: &arena{
		pins: ls.pins, domain: domain, access: remoteAccess, buffers: map[*Buffer]*pin{},
		maxSlabs: max(ls.options.ArenaSize/slabSize, 1),
		done:     func() { domain.Close(); ls.devices.put(d, false) },
	}}
	if r.queue, err = domain.NewQueuePair(route, 1); err != nil {
		r.arena.close()
		return nil, err
	}
	if err := r.connect(ctx, c); err != nil {
		r.close()
		return nil, err
	}
	return &path{transport: RDMA, reason: route.String(), via: r}, nil
}

func (r *rdmaClient) connect(ctx context.Context, c *Conn) error {
	// Too low a limit on locked memory shows here, before the server does any work.
	first, err := r.arena.slab(ctx)
	if err != nil {
		return err
	}
	first.release()
	theirs, err := setUpRDMA.Call(ctx, c, encodeAddress(r.queue.Address()))
	if err != nil {
		return fmt.Errorf("on the server: %w", err)
	}
	return r.queue.Connect(decodeAddress(theirs))
}

// expose falls back on the arena for memory that cannot be registered, such
// as a mapping of a file. A whole of zero asks for the arena.
func (r *rdmaClient) expose(ctx context.Context, buf []byte, fill bool, whole int) (exposure, error) {
	o := &r.links.options
	var x *pin
	if b := r.links.buffers.holding(buf); b != nil && int64(len(b.memory)) <= o.PinBudget {
		x, _ = r.arena.registered(ctx, b)
	}
	if x == nil && whole > 0 && (o.Registration == Dynamic || o.Registration != Static && whole >= o.DynamicFrom) {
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
	return exposure{window: window{remote.Addr, remote.Key}, way: x.kind, standIn: standIn, release: x.release}, nil
}

func (r *rdmaClient) close() {
	r.closing.Do(func() {
		r.queue.Close()
		r.arena.close()
	})
}
