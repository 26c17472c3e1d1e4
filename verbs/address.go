package verbs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
)

const (
	minMTU       = 256
	maxMTU       = 4096
	numberLimit  = 1 << 24 // of queue pair and packet sequence numbers
	firstQPN     = 2       // lower ones belong to fabric management
	multicastLID = 0xc000  // and all above it
)

// An Address is what a peer needs in order to connect to a queue pair.
type Address struct {
	QPN      uint32   // queue pair number
	PSN      uint32   // sequence number of the first packet it will send
	LID      uint16   // zero on RoCE
	GID      [16]byte // in network order
	MTU      int      // in bytes
	MaxReads uint8    // RDMA reads that it can answer at once
}

// addressVersion starts an encoded Address. Later fields go at the end, under the same version.
const (
	addressVersion = 1
	addressSize    = 30
)

// MarshalBinary returns a form that every later release reads.
func (a Address) MarshalBinary() ([]byte, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	be := binary.BigEndian
	b := be.AppendUint16(be.AppendUint32(be.AppendUint32([]byte{addressVersion}, a.QPN), a.PSN), a.LID)
	return append(be.AppendUint16(append(b, a.GID[:]...), uint16(a.MTU)), a.MaxReads), nil
}

// UnmarshalBinary is the inverse of [Address.MarshalBinary]. It ignores what a later release appends.
func (a *Address) UnmarshalBinary(b []byte) error {
	if len(b) > 0 && b[0] != addressVersion {
		return fmt.Errorf("the peer's address has version %d; this build reads version %d", b[0], addressVersion)
	}
	if len(b) < addressSize {
		return fmt.Errorf("the peer's address has %d bytes, and needs %d", len(b), addressSize)
	}
	be := binary.BigEndian
	*a = Address{QPN: be.Uint32(b[1:]), PSN: be.Uint32(b[5:]), LID: be.Uint16(b[9:]), GID: [16]byte(b[11:]), MTU: int(be.Uint16(b[27:])), MaxReads: b[29]}
	return a.check()
}

// An endpoint is the local half of a connection.
type endpoint struct {
	route    Route
	local    Address
	link     LinkLayer
	needsGRH bool
	maxReads int // that the device can issue at once
}

// A path is what two ends have agreed on.
type path struct {
	route         Route
	local, remote Address
	global        bool // packets carry GIDs
	mtu           int
	reads         int // RDMA reads that this end may have in flight
}

// pathTo checks an address, which came from the network, and settles the terms.
func (e endpoint) pathTo(remote Address) (path, error) {
	if err := remote.check(); err != nil {
		return path{}, err
	}
	reach := e.reachRoCE
	if e.link == InfiniBand {
		reach = e.reachInfiniBand
	}
	if err := reach(remote); err != nil {
		return path{}, err
	}
	return path{
		route:  e.route,
		local:  e.local,
		remote: remote,
		global: e.link == Ethernet || e.needsGRH,
		mtu:    min(e.local.MTU, remote.MTU),
		reads:  min(e.maxReads, int(remote.MaxReads)),
	}, nil
}

func (a Address) ip() netip.Addr { return netip.AddrFrom16(a.GID).Unmap() }

func (a Address) check() error {
	switch {
	case a.QPN < firstQPN || a.QPN >= numberLimit-1: // the last means multicast
		return fmt.Errorf("the peer's queue pair number %d is out of range", a.QPN)
	case a.PSN >= numberLimit:
		return fmt.Errorf("the peer's sequence number %d is out of range", a.PSN)
	case a.MTU < minMTU || a.MTU > maxMTU || bits.OnesCount(uint(a.MTU)) != 1:
		return fmt.Errorf("the peer's MTU %d is not a power of two from %d to %d", a.MTU, minMTU, maxMTU)
	case a.MaxReads == 0:
		return errors.New("the peer answers no RDMA reads")
	case a.LID >= multicastLID:
		return fmt.Errorf("the peer's LID %#x is not a unicast address", a.LID)
	case a.ip().IsUnspecified() || a.ip().IsMulticast():
		return fmt.Errorf("the peer's GID %v is not a unicast address", a.ip())
	}
	return nil
}

func (e endpoint) reachInfiniBand(remote Address) error {
	if remote.LID == 0 {
		return errors.New("this end is on InfiniBand and the peer is on RoCE")
	}
	// In another subnet the same LID is another host.
	if [8]byte(remote.GID[:8]) != [8]byte(e.local.GID[:8]) {
		return fmt.Errorf("the peer (%v) is not in the InfiniBand subnet of %v", remote.ip(), e.local.ip())
	}
	return nil
}

func (e endpoint) reachRoCE(remote Address) error {
	if remote.LID != 0 {
		return errors.New("this end is on RoCE and the peer is on InfiniBand")
	}
	if remote.ip().Is4() != e.local.ip().Is4() {
		return fmt.Errorf("the peer (%v) and this end (%v) use different IP versions", remote.ip(), e.local.ip())
	}
	return nil
}
