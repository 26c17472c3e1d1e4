package verbs

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// A Route is the local end of a connection: a port and one of its addresses.
type Route struct {
	Device   string
	Port     uint8
	GIDIndex int
	// GID is the address at that index. It is for choosing among routes only.
	GID netip.Addr
}

// String returns, for example, "mlx5_0 port 1 gid 3".
func (r Route) String() string {
	return fmt.Sprintf("%s port %d gid %d", r.Device, r.Port, r.GIDIndex)
}

// FindRoute chooses the route for a peer that this host reaches from the IP
// address local. Among active ports it takes the first of these:
//
//  1. the RoCE v2 GID that equals local;
//  2. the InfiniBand port behind the IPoIB interface that has local;
//  3. any InfiniBand port;
//  4. any RoCE v2 GID that is not link-local.
//
// GID indexes move, so call it for each connection rather than keep its result.
func FindRoute(local netip.Addr) (Route, error) {
	routes, err := FindRoutes(local)
	if err != nil {
		return Route{}, err
	}
	return routes[0], nil
}

// FindRoutes returns what [FindRoute] would, followed by one route for each other
// active port with the same link layer. Only a transfer shows whether those reach the peer.
func FindRoutes(local netip.Addr) ([]Route, error) {
	ports, skipped := scanPorts()
	if len(ports) == 0 && skipped != nil {
		return nil, skipped
	}
	local = local.Unmap().WithZone("")
	var link net.HardwareAddr
	if slices.ContainsFunc(ports, func(p Port) bool { return p.LinkLayer == InfiniBand }) {
		link = linkAddress(local)
	}
	route, err := chooseRoute(ports, local, link)
	if err != nil {
		return nil, errors.Join(err, skipped)
	}
	return append([]Route{route}, otherRoutes(ports, route)...), nil
}

func otherRoutes(ports []Port, first Route) (routes []Route) {
	isFirst := func(p Port) bool { return p.Device == first.Device && p.Number == first.Port }
	layer := ports[slices.IndexFunc(ports, isFirst)].LinkLayer
	for _, p := range ports {
		if p.LinkLayer != layer || isFirst(p) {
			continue
		}
		p.GIDs = slices.DeleteFunc(slices.Clone(p.GIDs), func(g GID) bool { return g.Addr.Is4() != first.GID.Is4() })
		if route, err := chooseRoute([]Port{p}, netip.Addr{}, nil); err == nil {
			routes = append(routes, route)
		}
	}
	return routes
}

// chooseRoute applies FindRoute's rules. link is the hardware address of the
// interface that has local, if that is known.
func chooseRoute(ports []Port, local netip.Addr, link net.HardwareAddr) (Route, error) {
	rules := []func(Port, GID) bool{
		func(_ Port, g GID) bool { return g.Type == GIDRoCEv2 && g.Addr == local },
		func(p Port, g GID) bool { return p.LinkLayer == InfiniBand && behindIPoIB(g, link) },
		func(p Port, _ GID) bool { return p.LinkLayer == InfiniBand },
		func(_ Port, g GID) bool { return g.Type == GIDRoCEv2 && !g.Addr.IsLinkLocalUnicast() },
	}
	for _, suits := range rules {
		for _, p := range ports {
			for _, g := range p.GIDs {
				if p.State == PortActive && suits(p, g) {
					return Route{Device: p.Device, Port: p.Number, GIDIndex: g.Index, GID: g.Addr}, nil
				}
			}
		}
	}
	states := make([]string, len(ports))
	for i, p := range ports {
		states[i] = fmt.Sprintf("%s port %d %s", p.Device, p.Number, p.ailment())
	}
	return Route{}, unavailable("no active port has a usable address: %s", strings.Join(states, ", "))
}

// ailment says why no rule chose p, and what to do.
func (p Port) ailment() string {
	switch p.State {
	case PortActive:
		return "has no routable RoCE v2 GID (give its interface an IP address)"
	case PortDown:
		return "is down (check the cable and bring the link up)"
	default:
		return fmt.Sprintf("is in state %s (start a subnet manager)", p.State)
	}
}

// behindIPoIB reports whether link is an IPoIB address on g's port. Those end
// in the port's GUID, as the GID does. (rdmamap compares the node's GUID, which
// cannot tell the ports of a card apart.)
func behindIPoIB(g GID, link net.HardwareAddr) bool {
	const ipoibSize, guidSize = 20, 8
	gid := g.Addr.As16()
	return len(link) == ipoibSize && bytes.HasSuffix(link, gid[len(gid)-guidSize:])
}

// linkAddress returns the hardware address of the interface that has ip, or nil.
func linkAddress(ip netip.Addr) net.HardwareAddr {
	interfaces, _ := net.Interfaces() // without them, the later rules still apply
	for _, netdev := range interfaces {
		addrs, _ := netdev.Addrs()
		for _, addr := range addrs {
			if prefix, ok := addr.(*net.IPNet); ok && prefix.IP.Equal(ip.AsSlice()) {
				return netdev.HardwareAddr
			}
		}
	}
	return nil
}
