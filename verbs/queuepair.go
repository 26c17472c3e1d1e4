package verbs

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
)

// maxReads bounds the state that a queue pair keeps for answering reads.
const maxReads = 64

// A QueuePair is one end of a reliable connection.
//
// It has no goroutine. Chains complete in the order they were posted, so two
// counters describe them all, and whichever caller is waiting collects the
// completions for everyone. Any failure destroys the hardware queue before a
// caller hears of it, which is what makes the caller's buffer safe to reuse.
type QueuePair struct {
	domain   *Domain
	end      endpoint
	segment  int           // bytes in one message
	maxChain int64         // bytes in one chain
	slots    chan struct{} // one element for each transfer in flight

	mu        sync.Mutex
	changed   sync.Cond // completed or broken changed
	hw        hwQueue
	fence     *Region // made by the first Write
	connected bool
	posted    uint64 // id of the latest chain
	completed uint64 // all chains up to this one succeeded
	watching  bool   // a caller is in hw.wait, without mu
	broken    error  // once set, hw is closed
	closeErr  error  // from closing hw, kept for Close
}

// NewQueuePair returns an unconnected queue pair on r, which must be a route of
// the domain's device. Up to depth transfers are in flight at once, or as many
// as the device allows; further ones wait. An end that is only the target of
// its peer's transfers needs a depth of 1.
func (d *Domain) NewQueuePair(r Route, depth int) (*QueuePair, error) {
	err := d.life.acquire()
	if err == nil {
		var q *QueuePair
		if q, err = d.newQueuePair(r, depth); err == nil {
			return q, nil
		}
		err = errors.Join(err, d.life.release())
	}
	return nil, fmt.Errorf("create a queue pair of depth %d on %v: %w", depth, r, err)
}

func (d *Domain) newQueuePair(r Route, depth int) (*QueuePair, error) {
	if depth < 1 {
		return nil, errors.New("the depth must be at least 1")
	}
	port, gid, err := d.device.resolve(r)
	if err != nil {
		return nil, err
	}
	limits := d.device.hw.limits()
	depth = min(depth, limits.depth)
	hw, err := d.hw.newQueue(r.Port, depth)
	if err != nil {
		return nil, explainMemlock(err)
	}
	local := Address{
		QPN: hw.number(),
		// Numbers are reused, and a predecessor's late packets must not fit.
		PSN:      rand.Uint32N(numberLimit),
		GID:      gid.Addr.As16(),
		MTU:      port.MTU,
		MaxReads: uint8(min(limits.readsAnswered, maxReads)),
	}
	if port.LinkLayer == InfiniBand {
		local.LID = port.LID
	}
	q := &QueuePair{
		domain:   d,
		end:      endpoint{route: r, local: local, link: port.LinkLayer, needsGRH: port.needsGRH, maxReads: limits.readsIssued},
		segment:  port.maxMessage,
		maxChain: int64(port.maxMessage) * int64(limits.segments),
		slots:    make(chan struct{}, depth),
		hw:       hw,
	}
	q.changed.L = &q.mu
	return q, nil
}

// resolve returns what r refers to now.
func (d *Device) resolve(r Route) (Port, GID, error) {
	if r.Device != d.name {
		return Port{}, GID{}, fmt.Errorf("the domain belongs to %s", d.name)
	}
	ports, err := d.hw.ports()
	if err != nil {
		return Port{}, GID{}, err
	}
	if r.Port < 1 || int(r.Port) > len(ports) {
		return Port{}, GID{}, errors.New("no such port")
	}
	port := ports[r.Port-1]
	if port.State != PortActive {
		return Port{}, GID{}, unavailable("the port %s", port.ailment())
	}
	i := slices.IndexFunc(port.GIDs, func(g GID) bool { return g.Index == r.GIDIndex })
	if i < 0 {
		return Port{}, GID{}, errors.New("no such GID; find the route again")
	}
	if r.GIDIndex > math.MaxUint8 {
		return Port{}, GID{}, errors.New("libibverbs can send only from the first 256 GIDs")
	}
	return port, port.GIDs[i], nil
}

// Address returns what the peer must pass to its Connect.
func (q *QueuePair) Address() Address { return q.end.local }

// Connect joins q to the peer's queue pair, once. It refuses an address that is
// malformed or on another kind of fabric. It sends nothing to the peer, so only
// a transfer proves that the two can reach each other.
func (q *QueuePair) Connect(remote Address) error {
	if err := q.connect(remote); err != nil {
		return fmt.Errorf("connect from %v: %w", q.end.route, err)
	}
	return nil
}

func (q *QueuePair) connect(remote Address) error {
	p, err := q.end.pathTo(remote)
	if err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.broken != nil {
		return q.broken
	}
	if q.connected {
		return errors.New("already connected")
	}
	if err := q.hw.connect(p); err != nil {
		return q.fail(fmt.Errorf("set up the path to %v: %w", remote.ip(), err))
	}
	q.connected = true
	return nil
}

// Close makes the transfers in progress fail. When it returns, the peer can no
// longer reach any memory through q.
func (q *QueuePair) Close() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	_ = q.fail(errors.New("the queue pair is closed")) // the reason is for the transfers
	err := q.closeErr
	q.closeErr = nil
	return err
}

// fail frees everything that q holds, and returns the first reason given for
// doing so. The caller holds q.mu.
func (q *QueuePair) fail(reason error) error {
	if q.broken != nil {
		return q.broken
	}
	q.broken = reason
	err := q.hw.close()
	if q.fence != nil {
		err = errors.Join(err, q.fence.Close())
	}
	if err = errors.Join(err, q.domain.life.release()); err != nil {
		q.closeErr = fmt.Errorf("close the queue pair on %v: %w", q.end.route, err)
	}
	q.changed.Broadcast()
	return reason
}
