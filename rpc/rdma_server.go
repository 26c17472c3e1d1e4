package rpc

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/verbs"
)

// queueDepth is how many transfers a connection has posted at once.
const queueDepth = 32

// rdmaServer holds what all of a server's RDMA connections share: the devices
// and one bounded pool of slabs per class. No peer can name those slabs: they
// are registered for local access only.
type rdmaServer struct {
	devices *devices
	pins    [classes]*pins
}

func newRDMAServer() *rdmaServer {
	s := &rdmaServer{devices: newDevices()}
	for c := range s.pins {
		s.pins[c] = newPins(pinBudget(payloadMemory, 4))
	}
	return s
}

func (s *rdmaServer) prepare(d *device) error {
	s.devices.mu.Lock()
	defer s.devices.mu.Unlock()
	if d.domain != nil {
		return nil
	}
	domain, err := d.NewDomain()
	if err != nil {
		return err
	}
	d.domain = domain
	for c := range d.arenas {
		d.arenas[c] = &arena{pins: s.pins[c], domain: domain, access: verbs.Local, maxSlabs: payloadMemory / slabSize, done: func() {}}
	}
	return nil
}

func (s *Server) setUpRDMA(r *Request, theirs *pb.Rail) (*pb.Rail, error) {
	if r.wire.sealer != nil {
		return nil, errEncrypted
	}
	if err := s.offers(RDMA); err != nil {
		return nil, err
	}
	if n := len(theirs.QueuePairs); n == 0 || n > maxQueuePairs {
		return nil, fault.New(syscall.EINVAL, "a rail has from 1 to %d queue pairs", maxQueuePairs)
	}
	mine := &pb.Rail{Number: theirs.Number}
	return mine, r.install(theirs.Number, breadth(len(theirs.QueuePairs)), func() (remoteMemory, error) {
		m, err := s.rdma.connect(r.Peer, theirs)
		if err != nil {
			return nil, fault.New(syscall.EOPNOTSUPP, "%v", err)
		}
		mine.QueuePairs = m.queues.addresses()
		return m, nil
	})
}

// facing picks the port for a client's: the same one, else those in its subnet,
// else any; among several, the one at the same position as the client's.
func facing(routes []verbs.Route, theirs netip.Addr, ordinal uint32) verbs.Route {
	subnet := 64
	if theirs.Is4() {
		subnet = 24
	}
	for _, bits := range []int{theirs.BitLen(), subnet} {
		apart := func(r verbs.Route) bool { return !netip.PrefixFrom(theirs, bits).Contains(r.GID) }
		if near := slices.DeleteFunc(slices.Clone(routes), apart); len(near) > 0 {
			routes = near
			break
		}
	}
	return routes[ordinal%uint32(len(routes))]
}

func (s *rdmaServer) connect(p *Peer, theirs *pb.Rail) (*rdmaMemory, error) {
	routes, err := routesBeside(p.wire.socket.LocalAddr())
	if err != nil {
		return nil, err
	}
	route := facing(routes, netip.AddrFrom16(decodeAddress(theirs.QueuePairs[0]).GID).Unmap(), theirs.Ordinal)
	d, err := s.devices.get(route)
	if err != nil {
		return nil, err
	}
	m := &rdmaMemory{devices: s.devices, device: d}
	if err = s.prepare(d); err == nil {
		m.arena = d.arenas[p.class]
		m.queues, err = newQueuePairs(d.domain, route, len(theirs.QueuePairs), queueDepth)
	}
	if err != nil {
		s.devices.distrust(d)
	} else {
		err = m.queues.connect(theirs.QueuePairs)
	}
	if err != nil {
		m.close()
		return nil, err
	}
	// Transfers to a client that has gone would otherwise hold slabs until they time out.
	context.AfterFunc(p.ctx, m.queues.close)
	return m, nil
}

// rdmaMemory is the server's end of one rail. Its queue pairs take turns.
type rdmaMemory struct {
	devices *devices
	device  *device
	arena   *arena
	queues  queuePairs
	turn    atomic.Uint32
}

func (m *rdmaMemory) stage(ctx context.Context, w window, n int) (staging, error) {
	slab, err := m.arena.slab(ctx)
	if err != nil {
		return nil, m.check(err)
	}
	return &rdmaStaging{
		pin: slab, part: slab.Bytes()[:n], memory: m, queue: m.queues[m.turn.Add(1)%uint32(len(m.queues))],
		remote: verbs.Remote{Addr: w.addr, Key: w.key},
	}, nil
}

// check ends the whole rail on a failure. The client is about to drop it, and
// the other transfers would only wait for their timeouts.
func (m *rdmaMemory) check(err error) error {
	if err != nil {
		m.queues.close()
	}
	return err
}

func (m *rdmaMemory) close() {
	m.queues.close()
	m.devices.put(m.device)
}

type rdmaStaging struct {
	*pin
	part   []byte
	memory *rdmaMemory
	queue  *verbs.QueuePair
	remote verbs.Remote
}

func (s *rdmaStaging) bytes() []byte { return s.part }
func (s *rdmaStaging) fetch() error  { return s.memory.check(s.queue.Read(s.Region, s.part, s.remote)) }

func (s *rdmaStaging) deliver() error {
	return s.memory.check(s.queue.Write(s.Region, s.part, s.remote))
}
