package verbs

import (
	"errors"
	"net"
	"net/netip"
	"testing"
)

// rocePort lists each address twice, as RoCE v1 and then v2, like mlx5.
func rocePort(device string, state PortState, addrs ...string) Port {
	p := Port{Device: device, Number: 1, State: state, LinkLayer: Ethernet}
	for _, addr := range append([]string{"fe80::1"}, addrs...) {
		for _, kind := range []GIDType{GIDRoCEv1, GIDRoCEv2} {
			p.GIDs = append(p.GIDs, GID{Index: len(p.GIDs), Type: kind, Addr: netip.MustParseAddr(addr)})
		}
	}
	return p
}

func ibPort(number uint8, state PortState) Port {
	gid := netip.AddrFrom16([16]byte{0xfe, 0x80, 8: 0x02, 15: number})
	return Port{
		Device: "ib", Number: number, State: state, LinkLayer: InfiniBand, LID: uint16(number),
		GIDs: []GID{{Type: GIDInfiniBand, Addr: gid}},
	}
}

func ipoib(p Port) net.HardwareAddr {
	return append(net.HardwareAddr{0x80, 0, 2, 8}, p.GIDs[0].Addr.AsSlice()...)
}

func TestChooseRoute(t *testing.T) {
	a := rocePort("a", PortActive, "192.0.2.1")
	b := rocePort("b", PortActive, "198.51.100.1", "2001:db8::1")
	bDown := rocePort("b", PortDown, "198.51.100.1")
	bare := rocePort("bare", PortActive, "169.254.0.1")
	ib1, ib2, ib2Down := ibPort(1, PortActive), ibPort(2, PortActive), ibPort(2, PortDown)

	for _, c := range []struct {
		name  string
		ports []Port
		local string
		link  net.HardwareAddr
		want  string
	}{
		{"equal IPv4", []Port{ib1, a, b}, "198.51.100.1", nil, "b port 1 gid 3"},
		{"equal IPv6", []Port{a, b}, "2001:db8::1", nil, "b port 1 gid 5"},
		{"equal link-local", []Port{a}, "fe80::1", nil, "a port 1 gid 1"},
		{"equal but down", []Port{bDown, a}, "198.51.100.1", nil, "a port 1 gid 3"},
		{"IPoIB on the second port", []Port{a, ib1, ib2}, "203.0.113.1", ipoib(ib2), "ib port 2 gid 0"},
		{"IPoIB port down", []Port{ib2Down, ib1}, "203.0.113.1", ipoib(ib2), "ib port 1 gid 0"},
		{"InfiniBand before other RoCE", []Port{a, ib1, ib2}, "203.0.113.1", make(net.HardwareAddr, 6), "ib port 1 gid 0"},
		{"loopback on InfiniBand", []Port{a, ib2}, "127.0.0.1", nil, "ib port 2 gid 0"},
		{"loopback on RoCE", []Port{bare, a, b}, "127.0.0.1", nil, "a port 1 gid 3"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got, err := chooseRoute(c.ports, netip.MustParseAddr(c.local), c.link)
			ok(t, err)
			if got.String() != c.want {
				t.Errorf("got %v, want %s", got, c.want)
			}
		})
	}
}

func TestNoRouteSaysWhatToFix(t *testing.T) {
	ports := []Port{rocePort("a", PortActive), rocePort("b", PortDown, "192.0.2.1"), ibPort(1, PortInit)}
	_, err := chooseRoute(ports, netip.MustParseAddr("192.0.2.1"), nil)
	if !errors.Is(err, ErrUnavailable) {
		t.Fatalf("got %v, want ErrUnavailable", err)
	}
	wantError(t, err, "a port 1 has no routable RoCE v2 GID")
	wantError(t, err, "b port 1 is down")
	wantError(t, err, "ib port 1 is in state init (start a subnet manager)")
}
