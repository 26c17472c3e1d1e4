//go:build rdma

package rpc

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/timing"
)

func TestRDMAStatic(t *testing.T) {
	conformance(t, "127.0.0.1", LinkOptions{Transport: RDMA, Registration: Static}, ByStatic)
}

func TestRDMADynamic(t *testing.T) {
	conformance(t, "127.0.0.1", LinkOptions{Transport: RDMA, Registration: Dynamic}, ByDynamic)
}

func pinned(p *pins) int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

func TestRDMAAutomaticRegistrationAndBuffers(t *testing.T) {
	c := startMemoryServer(t, "127.0.0.1", RDMA).client(t, LinkOptions{})
	c.roundTrip(t, 0, 100_000)
	c.roundTrip(t, 0, MaxPayload)
	b := must(c.NewBuffer(400_000))(t)
	sent, got := b.Bytes()[:200_000], b.Bytes()[200_000:]
	copy(sent, id.Bytes(len(sent)))
	if err := c.write(context.Background(), sent, 0); err != nil || c.read(context.Background(), got, 0) != nil || !bytes.Equal(got, sent) {
		t.Fatalf("a registered buffer does not work: %v", err)
	}
	if got, want := [...]uint64{c.Moved(ByStatic), c.Moved(ByDynamic), c.Moved(ByRegistered)}, [...]uint64{200_000, 2 * MaxPayload, 400_000}; got != want {
		t.Errorf("static, dynamic and registered moved %v bytes, want %v", got, want)
	}
	if b.Close(); pinned(c.pins)%slabSize != 0 {
		t.Errorf("%d bytes are pinned, which is more than slabs", pinned(c.pins))
	}
	if c.Close(); pinned(c.pins) != 0 {
		t.Errorf("%d bytes stay pinned", pinned(c.pins))
	}
}

func TestRDMAOneBudgetServesAllLinks(t *testing.T) {
	first := startMemoryServer(t, "127.0.0.1", RDMA)
	second := joinMemoryServer(t, "127.0.0.1", RDMA, first.keys, 2)
	a := first.client(t, LinkOptions{Transport: RDMA, Registration: Static, PinBudget: slabSize})
	b := &memoryClient{a.Links, a.To(second.peer), a.grant}
	var callers sync.WaitGroup
	for i, c := range []*memoryClient{a, b, a, b} {
		callers.Go(func() {
			for range 3 {
				if c.roundTrip(t, i<<20, 100_000); pinned(a.pins) > slabSize {
					t.Errorf("%d bytes are pinned", pinned(a.pins))
				}
			}
		})
	}
	callers.Wait()
}

// breakRail has the server's next transfer fail, as it would with a pulled cable.
func breakRail(s *memoryServer) {
	s.setHook(func(r *Request) {
		s.setHook(nil)
		(*r.rails[r.header.window.rail].Load()).(*rdmaMemory).queues.close()
	})
}

func await(t *testing.T, c *memoryClient, what string, done func(LinkStatus) bool) {
	t.Helper()
	for start := time.Now(); !done(c.Status()[0]); time.Sleep(200 * time.Millisecond) {
		if c.roundTrip(t, 0, 100_000); time.Since(start) > 2*timing.Deadline || t.Failed() {
			t.Fatalf("gave up waiting until %s: %+v", what, c.Status())
		}
	}
}

func TestRDMAAutoFinishesOverTCPAndComesBack(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", RDMA)
	c, got := s.client(t, LinkOptions{Ports: 1}), make([]byte, 300_000)
	c.roundTrip(t, 0, len(got))
	breakRail(s)
	if err := c.read(context.Background(), got, 0); err != nil || !s.holds(got) {
		t.Fatalf("the call under way did not finish: %v", err)
	}
	if status := c.Status()[0]; status.Transport != TCP || !strings.Contains(status.Reason, "rdma failed") || c.Moved(BySocket) != uint64(len(got)) {
		t.Fatalf("after the failure: %+v, with %d bytes on the socket", status, c.Moved(BySocket))
	}
	await(t, c, "RDMA is back", func(s LinkStatus) bool { return s.Transport == RDMA })
}

func TestRDMAByNameSetsUpAgainAtOnce(t *testing.T) {
	s := startMemoryServer(t, "127.0.0.1", RDMA)
	c := s.client(t, LinkOptions{Transport: RDMA, Ports: 1})
	c.roundTrip(t, 0, 300_000)
	breakRail(s)
	if err := c.read(context.Background(), make([]byte, 300_000), 0); err != nil || c.Moved(BySocket) != 0 {
		t.Fatalf("got %v, with %d bytes on the socket", err, c.Moved(BySocket))
	}
}

func TestRDMATwoPortsShareTheLoadAndCoverForEachOther(t *testing.T) {
	if os.Getenv("FURROW_TEST_VM") == "" {
		t.Skip("this test adds and removes devices, which it does only in its own VM")
	}
	sh := func(script string) {
		t.Helper()
		if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", script, err, out)
		}
	}
	packets := func(device string) string {
		return string(must(os.ReadFile("/sys/class/infiniband/" + device + "/ports/1/hw_counters/sent_pkts"))(t))
	}
	const add = "rdma link add rxe1 type rxe netdev roce1"
	sh("ip link add roce1 mtu 9000 type dummy; ip addr add 198.51.100.1/24 dev roce1; ip link set roce1 up;" + add)
	t.Cleanup(func() { sh("rdma link delete rxe1; ip link delete roce1") })
	s := startMemoryServer(t, "192.0.2.1", RDMA)
	c := s.client(t, LinkOptions{Transport: RDMA})
	c.roundTrip(t, 0, 100_000)
	both := func(s LinkStatus) bool {
		return strings.Contains(s.Reason, "rxe0") && strings.Contains(s.Reason, "rxe1")
	}
	await(t, c, "both ports are in use", both)
	before := []string{packets("rxe0"), packets("rxe1")}
	for range 4 {
		c.roundTrip(t, 0, 100_000)
	}
	if packets("rxe0") == before[0] || packets("rxe1") == before[1] {
		t.Error("a port carried nothing")
	}
	sh("ip addr flush dev roce1; ip link set roce1 down")
	await(t, c, "the second port is dropped", func(s LinkStatus) bool { return !both(s) })
	sh("ip addr add 198.51.100.1/24 dev roce1; ip link set roce1 up")
	await(t, c, "the second port is back", both)
	if c.Moved(BySocket) != 0 {
		t.Errorf("%d bytes went on the socket", c.Moved(BySocket))
	}
}
