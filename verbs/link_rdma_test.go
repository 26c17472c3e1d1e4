//go:build rdma

package verbs

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"
)

const offered = RemoteRead | RemoteWrite

// A link joins two domains of one device. The server transfers; the client
// only offers memory.
type link struct {
	route           Route
	server, client  *Domain
	active, passive *QueuePair
}

func newLink(t testing.TB, depth int) *link {
	t.Helper()
	route, err := FindRoute(netip.IPv6Loopback())
	ok(t, err)
	device, err := Open(route.Device)
	ok(t, err)
	closeAtEnd(t, device)
	l := &link{route: route}
	for _, d := range []**Domain{&l.server, &l.client} {
		*d, err = device.NewDomain()
		ok(t, err)
		closeAtEnd(t, *d)
	}
	l.connect(t, depth)
	return l
}

// connect replaces the link's queue pairs.
func (l *link) connect(t testing.TB, depth int) {
	t.Helper()
	l.active, l.passive = newQueuePair(t, l.server, l.route, depth), newQueuePair(t, l.client, l.route, 1)
	ok(t, l.active.Connect(l.passive.Address()))
	ok(t, l.passive.Connect(l.active.Address()))
}

func newQueuePair(t testing.TB, d *Domain, r Route, depth int) *QueuePair {
	t.Helper()
	q, err := d.NewQueuePair(r, depth)
	ok(t, err)
	closeAtEnd(t, q)
	return q
}

func randomize(b []byte) []byte {
	_, _ = rand.NewChaCha8([32]byte{byte(rand.Uint32()), byte(rand.Uint32()), byte(rand.Uint32())}).Read(b) // cannot fail
	return b
}

func isZero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

func TestRDMADiscovery(t *testing.T) {
	ports, err := Ports()
	ok(t, err)
	t.Logf("%+v", ports)
	began := time.Now()
	route, err := FindRoute(netip.MustParseAddr("127.0.0.1"))
	ok(t, err)
	t.Logf("found %v in %v", route, time.Since(began))

	i := slices.IndexFunc(ports, func(p Port) bool { return p.Device == route.Device && p.Number == route.Port })
	if i < 0 || ports[i].State != PortActive || ports[i].MTU < minMTU || ports[i].MTU > maxMTU {
		t.Fatal("Ports lists no such active port")
	}
	for _, g := range ports[i].GIDs {
		if g.Type != GIDRoCEv2 || g.Addr.IsLinkLocalUnicast() {
			continue
		}
		// A dual-stack socket reports its IPv4 address in the mapped form.
		got, err := FindRoute(netip.AddrFrom16(g.Addr.As16()))
		if want := (Route{route.Device, route.Port, g.Index, g.Addr}); got != want || err != nil || g.Netdev == "" {
			t.Errorf("route from %v on %q is %v, %v; want %v", g.Addr, g.Netdev, got, err, want)
		}
	}
	_, err = Open("absent0")
	wantError(t, err, `RDMA is unavailable: libibverbs finds no device "absent0"`)
}

func TestRDMANothingLeaks(t *testing.T) {
	descriptors := func() int {
		open, err := os.ReadDir("/proc/self/fd")
		ok(t, err)
		return len(open)
	}
	use := func(t *testing.T) {
		goroutines := runtime.NumGoroutine()
		l := newLink(t, 4)
		src, dst := alloc(t, l.server, 4096, Local), alloc(t, l.client, 4096, offered)
		ok(t, l.active.Write(src, src.Bytes(), dst.Remote(dst.Bytes())))
		if n := runtime.NumGoroutine() - goroutines; n > 0 {
			t.Errorf("an idle link has %d goroutines", n)
		}
	}
	t.Run("warm-up", use)
	before := descriptors()
	for range 3 {
		t.Run("use", use)
	}
	if after := descriptors(); after != before {
		t.Errorf("%d descriptors are open, up from %d", after, before)
	}
	for range registered.Range {
		t.Error("a region is still registered")
	}
	goleak.VerifyNone(t)
}
