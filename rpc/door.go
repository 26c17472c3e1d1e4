package rpc

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
)

const (
	// maxConnections is what each server adds to the bound of its process.
	maxConnections = 16384
	// descriptorShare is how many of the process's descriptors there must be for
	// each place. A connection takes three, and two for each queue pair; the rest are
	// for files, for strangers and for the process's own connections.
	descriptorShare = 8
	// Strangers are a fraction of the bound, on top of it.
	maxStrangers, strangerShare = 1024, 4
)

// door bounds the connections that servers have accepted, and chooses who makes
// way at the bound. Its lock comes after Server.mu.
type door struct {
	mu      sync.Mutex
	servers int
	// strangers have yet to authenticate. The oldest comes first.
	strangers []*Peer
	hosts     census[netip.Addr]
	// clients have. Other servers are not counted: nothing may keep them out.
	clients map[*Peer]breadth
	// taken and credentials count their places.
	taken       int
	credentials census[id.Credential]
}

// breadth is the queue pairs of a connection's rails.
type breadth int

// shmBreadth stands for a mapping, of which a process can have only so many.
const shmBreadth breadth = 2

// places is one for a connection with a usual rail, and one for each four queue pairs more.
func (b breadth) places() int { return 1 + int(b+1)/4 }

// processDoor serves all servers of the process, as they share its descriptors.
var processDoor = door{hosts: census[netip.Addr]{}, clients: map[*Peer]breadth{}, credentials: census[id.Credential]{}}

// census counts connections by something that they have in common.
type census[K comparable] map[K]int

func (c census[K]) add(key K, n int) {
	if c[key] += n; c[key] == 0 {
		delete(c, key)
	}
}

func (p *Peer) host() netip.Addr { return p.wire.plain.remote.(*net.TCPAddr).AddrPort().Addr() }

// open counts one more server, until the result is called.
func (d *door) open() (closed func()) {
	count := func(n int) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.servers += n
	}
	count(1)
	return func() { count(-1) }
}

// bound asks the kernel each time, as the limit of a running process can be raised.
func (d *door) bound() int {
	bound := uint64(maxConnections * d.servers)
	var files unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &files) == nil {
		bound = min(bound, files.Cur/descriptorShare)
	}
	return int(bound)
}

// knock lets a stranger in, always: idle ones must not lock clients out.
func (d *door) knock(p *Peer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.strangers) >= min(maxStrangers, d.bound()/strangerShare) {
		d.dropStranger()
	}
	d.strangers = append(d.strangers, p)
	d.hosts.add(p.host(), 1)
}

// shed frees a stranger's descriptors, if there is one.
func (d *door) shed() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dropStranger()
}

// dropStranger takes the oldest from the host that has the most, so that a flood
// from one host cuts no handshake of another short.
func (d *door) dropStranger() {
	var chosen *Peer
	most := 0
	for _, p := range d.strangers {
		if n := d.hosts[p.host()]; n > most {
			chosen, most = p, n
		}
	}
	if chosen != nil {
		d.drop(chosen)
	}
}

// enter is for a stranger that has proved itself. It returns the client that has
// made way for it, if any.
func (d *door) enter(p *Peer) (dropped *Peer, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p.Gone() {
		return nil, net.ErrClosed
	}
	if d.forget(p); p.class == serverClass {
		return nil, nil
	}
	if bound := d.bound(); d.taken >= bound {
		if dropped = d.yielding(p); dropped == nil {
			return nil, fault.Of(fault.Unreachable, "the server has its limit of %d connections, and all are in use; "+
				"it takes one for every %d files that it may open (ulimit -n, or LimitNOFILE in the unit), up to %d", bound, descriptorShare, maxConnections)
		}
		d.drop(dropped)
	}
	d.seat(p, 0)
	return dropped, nil
}

func (d *door) seat(p *Peer, b breadth) {
	d.clients[p], d.taken = b, d.taken+b.places()
	d.credentials.add(p.lane.credential, b.places())
}

// widen counts a rail that a connection is to get, or with a negative by, did not.
// The first is never refused. Nobody makes way for another: the client goes on with those it has.
func (d *door) widen(p *Peer, by breadth) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	b, counted := d.clients[p]
	if !counted {
		return nil
	}
	if more, bound := (b+by).places()-b.places(), d.bound(); b > 0 && more > 0 && d.taken+more > bound {
		return fault.New(syscall.EOPNOTSUPP, "the server has its limit of %d connections, among which further rails count", bound)
	}
	d.forget(p)
	d.seat(p, b+by)
	return nil
}

// Exempt stops counting the connection as a client's, so that it never makes way.
func (p *Peer) Exempt() { processDoor.leave(p) }

// yielding returns the client that makes way for p: the one that p replaces, or one
// that is idle, or whose credential would still have as many places as p's.
// Among those it takes the credential with the most, and then the longest idle.
func (d *door) yielding(p *Peer) (chosen *Peer) {
	own, most, longest := d.credentials[p.lane.credential], 0, int64(0)
	for c := range d.clients {
		if c.server == p.server && c.lane == p.lane {
			return c
		}
		n, idle := d.credentials[c.lane.credential], c.idleTicks()
		if (idle > 0 || n > own+1) && (n > most || n == most && idle > longest) {
			chosen, most, longest = c, n, idle
		}
	}
	return chosen
}

// drop closes the socket itself, so that descriptors are freed as fast as they are taken.
func (d *door) drop(p *Peer) {
	d.forget(p)
	p.Close()
	p.wire.plain.Close()
}

func (d *door) leave(p *Peer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forget(p)
}

func (d *door) forget(p *Peer) {
	if b, ok := d.clients[p]; ok {
		delete(d.clients, p)
		d.taken -= b.places()
		d.credentials.add(p.lane.credential, -b.places())
	} else if i := slices.Index(d.strangers, p); i >= 0 {
		d.strangers = slices.Delete(d.strangers, i, i+1)
		d.hosts.add(p.host(), -1)
	}
}
