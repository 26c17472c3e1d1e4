package rpc

import (
	"net/netip"
	"testing"

	"github.com/furrowfs/furrow/verbs"
)

func TestTheServerPicksThePortThatFacesTheClients(t *testing.T) {
	var routes []verbs.Route
	for i, gid := range []string{"192.0.2.1", "198.51.100.1", "198.51.100.2"} {
		routes = append(routes, verbs.Route{Port: uint8(i), GID: netip.MustParseAddr(gid)})
	}
	for _, c := range []struct {
		theirs  string
		ordinal uint32
		want    uint8
	}{
		{"198.51.100.2", 0, 2}, {"192.0.2.9", 1, 0}, {"198.51.100.9", 0, 1}, {"198.51.100.9", 1, 2},
		{"203.0.113.9", 0, 0}, {"203.0.113.9", 4, 1}, {"fe80::1", 2, 2},
	} {
		if got := facing(routes, netip.MustParseAddr(c.theirs), c.ordinal).Port; got != c.want {
			t.Errorf("%s, port number %d: got port %d, want %d", c.theirs, c.ordinal, got, c.want)
		}
	}
}
