package rpc

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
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

func routesBeside(local net.Addr) ([]verbs.Route, error) {
	return verbs.FindRoutes(local.(*net.TCPAddr).AddrPort().Addr())
}

func (ds *devices) get(route verbs.Route) (_ *device, err error) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := ds.open[route.Device]
	if d == nil {
		d = &device{name: route.Device}
		if d.Device, err = verbs.Open(route.Device); err != nil {
			return nil, err
		}
		ds.open[d.name] = d
	}
	d.users++
	return d, nil
}

// distrust keeps a device from being handed out again. One that has failed may
// have been replaced by another of the same name.
func (ds *devices) distrust(d *device) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if ds.open[d.name] == d {
		delete(ds.open, d.name)
	}
}

func (ds *devices) put(d *device) {
	ds.mu.Lock()
	d.users--
	last := d.users == 0
	if last && ds.open[d.name] == d {
		delete(ds.open, d.name)
	}
	if ds.mu.Unlock(); !last {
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

// RDMAPorts names the ports that RDMA can use beside a socket at local.
func RDMAPorts(local netip.Addr) (string, error) {
	routes, err := verbs.FindRoutes(local)
	names := make([]string, len(routes))
	for i, route := range routes {
		names[i] = route.String()
	}
	return strings.Join(names, ", "), err
}

// maxQueuePairs bounds those of one rail.
const maxQueuePairs = 8

// queuePairs are one end of a rail.
type queuePairs []*verbs.QueuePair

func newQueuePairs(domain *verbs.Domain, route verbs.Route, count, depth int) (qs queuePairs, err error) {
	for range count {
		q, err := domain.NewQueuePair(route, depth)
		if err != nil {
			qs.close()
			return nil, err
		}
		qs = append(qs, q)
	}
	return qs, nil
}

func (qs queuePairs) addresses() (all []*pb.RdmaAddress) {
	for _, q := range qs {
		all = append(all, encodeAddress(q.Address()))
	}
	return all
}

func (qs queuePairs) connect(theirs []*pb.RdmaAddress) (err error) {
	if len(theirs) != len(qs) {
		return fmt.Errorf("the peer has %d queue pairs for %d", len(theirs), len(qs))
	}
	for i := 0; err == nil && i < len(qs); i++ {
		err = qs[i].Connect(decodeAddress(theirs[i]))
	}
	return err
}

func (qs queuePairs) close() {
	for _, q := range qs {
		q.Close()
	}
}

func encodeAddress(a verbs.Address) *pb.RdmaAddress {
	return &pb.RdmaAddress{Qpn: a.QPN, Psn: a.PSN, Lid: uint32(a.LID), Gid: a.GID[:], Mtu: uint32(a.MTU), MaxReads: uint32(a.MaxReads)}
}

func decodeAddress(m *pb.RdmaAddress) verbs.Address {
	a := verbs.Address{QPN: m.GetQpn(), PSN: m.GetPsn(), LID: uint16(m.GetLid()), MTU: int(m.GetMtu()), MaxReads: uint8(m.GetMaxReads())}
	copy(a.GID[:], m.GetGid())
	return a
}
