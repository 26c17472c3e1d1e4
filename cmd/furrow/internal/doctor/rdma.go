package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/verbs"
)

// read returns a file under /sys; empty if there is none.
func (e *exam) read(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(e.sys, filepath.Join(path...)))
	return strings.TrimSpace(string(text))
}

func (e *exam) list(dir string) (names []string) {
	entries, _ := os.ReadDir(filepath.Join(e.sys, dir))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// rdma goes up from the library to a transfer, and reports whether RDMA is
// expected of this host: it has a device, or was told to have one.
func (e *exam) rdma() (expected bool) {
	devices := e.list("class/infiniband")
	expected = e.NeedRDMA || len(devices) > 0
	unloaded := verbs.Load()
	if unloaded != nil {
		e.noteError(library, "", faultIf(expected), unloaded, "install libibverbs1")
	} else {
		e.ok(library, "", "libibverbs.so.1 loads")
	}
	if len(devices) == 0 {
		e.note(device, "", faultIf(expected), "no RDMA device, so data goes by TCP or shared memory", e.wayToADevice())
		return expected
	}
	e.ok(device, "", "%s", strings.Join(devices, ", "))
	first := len(e.findings)
	devices = slices.DeleteFunc(devices, func(name string) bool { return !e.deviceNode(name) || unloaded != nil || !e.provider(name) })
	if len(devices) > 0 {
		e.ports(devices)
	}
	// Beside a port that works, one that does not may simply be spare.
	for i := first; e.hasRDMA && i < len(e.findings); i++ {
		if f := &e.findings[i]; f.Result == Fault {
			f.Result = Warning
		}
	}
	return expected
}

func (e *exam) wayToADevice() string {
	const infiniBandClass, mellanox = "0x0207", "0x15b3"
	for _, function := range e.list("bus/pci/devices") {
		dir := "bus/pci/devices/" + function
		if class := e.read(dir, "class"); strings.HasPrefix(class, infiniBandClass) || strings.HasPrefix(class, "0x02") && e.read(dir, "vendor") == mellanox {
			return "load the RDMA driver of the adapter at PCI " + function + " (for ConnectX-4 and later: modprobe mlx5_ib)"
		}
	}
	return "load the adapter's driver, or try soft-RoCE: rdma link add rxe0 type rxe netdev NETDEV"
}

func (e *exam) deviceNode(name string) bool {
	if strings.Contains(e.read("class/infiniband", name, "node_type"), "RNIC") {
		e.note(device, name, Fault, "the device speaks iWARP, which is not supported", "switch it to RoCE v2, or use TCP")
		return false
	}
	nodes := e.list("class/infiniband_verbs")
	i := slices.IndexFunc(nodes, func(node string) bool { return e.read("class/infiniband_verbs", node, "ibdev") == name })
	if i < 0 {
		e.note(deviceNode, name, Fault, "the kernel offers no verbs interface for it", "modprobe ib_uverbs")
		return false
	}
	path := filepath.Join(e.dev, "infiniband", nodes[i])
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		e.note(deviceNode, name, Fault, path+" is missing", "in a container, pass /dev/infiniband in; otherwise run udevadm trigger")
	case errors.Is(err, unix.EPERM):
		e.note(deviceNode, name, Fault, err.Error(), "allow the device to this container or unit (--device, or DeviceAllow)")
	case err != nil:
		e.note(deviceNode, name, Fault, err.Error(), "chmod 666 "+path+"; the package rdma-core does that at each boot")
	default:
		f.Close()
		e.ok(deviceNode, name, "%s", path)
	}
	return err == nil
}

func (e *exam) provider(name string) bool {
	d, err := verbs.Open(name)
	if err != nil {
		detail := "libibverbs has no provider for it"
		if !errors.Is(err, verbs.ErrUnavailable) {
			detail = err.Error()
		}
		e.note(provider, name, Fault, detail, "install ibverbs-providers, in the version of libibverbs1")
		return false
	}
	d.Close()
	e.ok(provider, name, "the device opens")
	return true
}

func (e *exam) ports(devices []string) {
	ports, err := verbs.Ports()
	if err != nil {
		e.noteError(port, "", Fault, err, "see the kernel's log: dmesg")
	}
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // an empty set gives no warning
	for _, p := range ports {
		if !slices.Contains(devices, p.Device) {
			continue
		}
		if route, usable := e.port(p); usable {
			e.numa(p, &allowed)
			e.loopback(nameOf(p), route)
		}
	}
}

func nameOf(p verbs.Port) string { return fmt.Sprintf("%s port %d", p.Device, p.Number) }

// port checks the state, the address and the MTU.
func (e *exam) port(p verbs.Port) (route verbs.Route, usable bool) {
	const fullMTU, jumbo = 4096, 9000
	name, dir := nameOf(p), fmt.Sprint("class/infiniband/", p.Device, "/ports/", p.Number)
	netdev := cmp.Or(e.read(dir, "gid_attrs/ndevs/0"), e.read("class/infiniband", p.Device, "parent"), "NETDEV")
	switch {
	case p.State == verbs.PortDown && p.LinkLayer == verbs.Ethernet:
		e.note(port, name, Fault, "the port is down", "check the cable, and run ip link set "+netdev+" up")
		return route, false
	case p.State == verbs.PortDown:
		e.note(port, name, Fault, "the port is down", "check the cable and the switch's port")
		return route, false
	case p.State != verbs.PortActive:
		e.note(port, name, Fault, fmt.Sprintf("the port is cabled, but in state %s", p.State), "start a subnet manager (opensm) on one host or on the switch")
		return route, false
	}
	e.ok(port, name, "%s", strings.TrimSuffix(fmt.Sprintf("active, %s, %s", p.LinkLayer, e.read(dir, "rate")), ", "))
	i := slices.IndexFunc(p.GIDs, func(g verbs.GID) bool {
		return p.LinkLayer == verbs.InfiniBand || g.Type == verbs.GIDRoCEv2 && !g.Addr.IsLinkLocalUnicast()
	})
	if i < 0 {
		e.note(gid, name, Fault, "no routable RoCE v2 GID", "give the interface an IP address: ip address add ADDRESS/PREFIX dev "+netdev)
		return route, false
	}
	g := p.GIDs[i]
	e.ok(gid, name, "%s, %v, at index %d", g.Type, g.Addr, g.Index)
	switch small := fmt.Sprintf("%d bytes, where %d would be faster", p.MTU, fullMTU); {
	case p.MTU >= fullMTU:
		e.ok(mtu, name, "%d bytes", p.MTU)
	case p.LinkLayer == verbs.Ethernet:
		e.note(mtu, name, Warning, small, fmt.Sprintf("allow jumbo frames on the switches, then on every host: ip link set %s mtu %d", cmp.Or(g.Netdev, netdev), jumbo))
	default:
		e.note(mtu, name, Warning, small, "allow an MTU of 4096 on the switch and in the subnet manager")
	}
	return verbs.Route{Device: p.Device, Port: p.Number, GIDIndex: g.Index, GID: g.Addr}, true
}

func (e *exam) numa(p verbs.Port, allowed *unix.CPUSet) {
	if p.NUMANode < 0 {
		e.ok(numa, nameOf(p), "no NUMA node is nearer to it than another")
		return
	}
	cores := e.read(fmt.Sprint("devices/system/node/node", p.NUMANode), "cpulist")
	near := cores == "" || allowed.Count() == 0
	for span := range strings.SplitSeq(cores, ",") {
		var first, last int
		_, _ = fmt.Sscanf(span, "%d-%d", &first, &last) // a lone core has no last
		for core := first; core <= max(first, last); core++ {
			near = near || allowed.IsSet(core)
		}
	}
	if near {
		e.ok(numa, nameOf(p), "on node %d, with the cores %s", p.NUMANode, cores)
		return
	}
	e.note(numa, nameOf(p), Warning, fmt.Sprintf("on node %d, but this process may use none of that node's cores", p.NUMANode),
		fmt.Sprintf("run Furrow on the cores %s: taskset -c, or CPUAffinity in the unit", cores))
}
