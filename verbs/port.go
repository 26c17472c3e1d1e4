package verbs

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/Mellanox/rdmamap"
	"github.com/jaypipes/ghw"
	"github.com/jaypipes/pcidb"
)

// A Port is one connector of a device, as it was when [Ports] looked.
type Port struct {
	Device    string
	Number    uint8 // from 1
	State     PortState
	LinkLayer LinkLayer
	MTU       int    // in bytes
	LID       uint16 // zero on Ethernet
	GIDs      []GID  // the entries in use, by index
	NUMANode  int    // -1 if the host has one node or the device is not on PCI

	maxMessage int
	needsGRH   bool // even inside an InfiniBand subnet, as virtual functions do
}

// A PortState says how far a port has come up.
type PortState string

// Only an active port carries data.
const (
	PortDown   PortState = "down"
	PortInit   PortState = "init" // cabled, and waiting for a subnet manager
	PortArmed  PortState = "armed"
	PortActive PortState = "active"
)

// A LinkLayer is the kind of network that a port is on.
type LinkLayer string

// InfiniBand addresses peers by LID, and Ethernet (RoCE) by GID.
const (
	InfiniBand LinkLayer = "InfiniBand"
	Ethernet   LinkLayer = "Ethernet"
)

// A GID is one of a port's addresses.
type GID struct {
	Index  int // changes as addresses come and go
	Type   GIDType
	Addr   netip.Addr // an IPv4 address if the GID maps one
	Netdev string     // empty on InfiniBand

	ifindex int
}

// A GIDType is the protocol that is spoken from a GID.
type GIDType string

// [FindRoute] never chooses RoCE v1, which cannot cross a router.
const (
	GIDInfiniBand GIDType = "InfiniBand"
	GIDRoCEv1     GIDType = "RoCE v1"
	GIDRoCEv2     GIDType = "RoCE v2"
)

// Ports describes the ports of the host, active or not, in order of device
// name and number. It leaves out devices that cannot be opened, and fails if
// none can. It scans the PCI bus, so it suits reports more than hot paths.
func Ports() ([]Port, error) {
	ports, err := scanPorts()
	if len(ports) == 0 {
		return nil, err
	}
	nodes := numaNodes()
	for i := range ports {
		p := &ports[i]
		if node, ok := nodes[p.Device]; ok {
			p.NUMANode = node
		}
		for j, gid := range p.GIDs {
			if netdev, err := net.InterfaceByIndex(gid.ifindex); err == nil {
				p.GIDs[j].Netdev = netdev.Name
			}
		}
	}
	return ports, nil
}

// scanPorts returns the ports it could read, and why it could not read others.
func scanPorts() (ports []Port, skipped error) {
	if err := loadLibrary(); err != nil {
		return nil, err
	}
	devices := rdmamap.GetRdmaDeviceList()
	if len(devices) == 0 {
		return nil, unavailable("this host has no RDMA device; load the adapter's driver, or add soft-RoCE (rdma link add rxe0 type rxe netdev NETDEV)")
	}
	slices.Sort(devices)
	for _, name := range devices {
		found, err := devicePorts(name)
		if err != nil && !errors.Is(err, ErrUnavailable) {
			err = unavailable("%w", err)
		}
		ports, skipped = append(ports, found...), errors.Join(skipped, err)
	}
	return ports, skipped
}

func devicePorts(name string) ([]Port, error) {
	a, err := openAdapter(name)
	if err != nil {
		return nil, err
	}
	ports, err := a.ports()
	return ports, errors.Join(err, a.close())
}

// numaNodes maps device names to NUMA nodes, as far as they are known.
func numaNodes() map[string]int {
	// Vendor names are not needed, and with a database in hand ghw neither
	// looks for a pci.ids file nor downloads one.
	bus, err := ghw.PCI(ghw.WithPCIDB(new(pcidb.PCIDB)), ghw.WithDisableTools(), ghw.WithDisableWarnings())
	if err != nil {
		return nil
	}
	nodes := make(map[string]int)
	for _, function := range bus.Devices {
		if function.Node == nil {
			continue
		}
		for _, name := range rdmamap.GetRdmaDevicesForPcidev(function.Address) {
			nodes[name] = function.Node.ID
		}
	}
	return nodes
}
