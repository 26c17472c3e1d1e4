package rpc

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/tally"
)

func TestCountingACallDoesNotAllocate(t *testing.T) {
	r := &Request{Peer: &Peer{server: new(Server), ctx: t.Context()}, handler: new(handler), Payload: []byte{1}}
	for _, err := range []error{nil, syscall.ENOENT, fault.Of(fault.Stale, "old"), fault.Of(fault.Damaged, "bad")} {
		if n := testing.AllocsPerRun(9, func() { r.count(tally.Now(), 0, err) }); n != 0 {
			t.Errorf("%v: %v allocations", err, n)
		}
	}
	if c := r.handler.calls.AppendTo(nil, "", false)[0]; c.Bytes != 10 || c.Failures != 10 || tally.Durations(c.Buckets).Count() != 40 {
		t.Errorf("got %v", c)
	}
}

func TestLinksThatFailedAreDescribed(t *testing.T) {
	ls := NewLinks(Identity{}, LinkOptions{})
	defer ls.Close()
	for i, name := range []string{"b", "a"} {
		// Nothing can listen on port 0.
		if _, err := ls.To(&pb.Peer{Id: uint32(i), Name: name, Address: "127.0.0.1:0"}).Connect(t.Context()); err == nil {
			t.Fatal("connected")
		}
	}
	if g := ls.Groups(); len(g) != 1 || g[0].Transport != "none" || !slices.Equal(g[0].Servers, []string{"a", "b"}) || !strings.Contains(string(g[0].Reason), "refused") {
		t.Errorf("got %v", g)
	}
}
