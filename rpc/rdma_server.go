package rpc

import (
	"context"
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

func (s *Server) setUpRDMA(r *Request, theirs *pb.RdmaAddress) (*pb.RdmaAddress, error) {
	if err := s.offers(RDMA); err != nil {
		return nil, err
	}
	m, err := s.rdma.connect(r.Peer, decodeAddress(theirs))
	if err != nil {
		return nil, fault.New(syscall.EOPNOTSUPP, "%v", err)
	}
	mine := encodeAddress(m.queue.Address())
	return mine, r.install(m)
}

func (s *rdmaServer) connect(p *Peer, theirs verbs.Address) (*rdmaMemory, error) {
	d, route, err := s.devices.get(p.wire.socket.LocalAddr())
	if err != nil {
		return nil, err
	}
	m := &rdmaMemory{devices: s.devices, device: d}
	if err = s.prepare(d); err == nil {
		m.arena = d.arenas[p.class]
		m.queue, err = d.domain.NewQueuePair(route, queueDepth)
	}
	if err != nil {
		s.devices.put(d, true)
		return nil, err
	}
	if err := m.queue.Connect(theirs); err != nil {
		m.close()
		return nil, err
	}
	// Transfers to a client that has gone would otherwise hold slabs until they time out.
	context.AfterFunc(p.ctx, func() { m.queue.Close() })
	return m, nil
}

// rdmaMemory is the server's side of one RDMA connection.
type rdmaMemory struct {
	devices *devices
	device  *device
	arena   *arena
	queue   *verbs.QueuePair
}

func (m *rdmaMemory) stage(ctx context.Context, w window, n int) (staging, error) {
	slab, err := m.arena.slab(ctx)
	if err != nil {
		return nil, err
	}
	return &rdmaStaging{pin: slab, part: slab.Bytes()[:n], queue: m.queue, remote: verbs.Remote{Addr: w.addr, Key: w.key}}, nil
}

func (m *rdmaMemory) close() {
	m.queue.Close()
	m.devices.put(m.device, false)
}

type rdmaStaging struct {
	*pin
	part   []byte
	queue  *verbs.QueuePair
	remote verbs.Remote
}

func (s *rdmaStaging) bytes() []byte  { return s.part }
func (s *rdmaStaging) fetch() error   { return s.queue.Read(s.Region, s.part, s.remote) }
func (s *rdmaStaging) deliver() error { return s.queue.Write(s.Region, s.part, s.remote) }
