package verbs

/*
#cgo LDFLAGS: -ldl
#include <stdlib.h>
#include "ibv.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync"
	"syscall"
	"unsafe"
)

var loadLibrary = sync.OnceValue(func() error { return load("libibverbs.so.1") })

func load(library string) error {
	name := C.CString(library)
	defer C.free(unsafe.Pointer(name))
	if why := C.fv_load(name); why != nil {
		return unavailable("%s; install rdma-core 32 or later (libibverbs1 and ibverbs-providers on Debian and Ubuntu)", C.GoString(why))
	}
	return nil
}

// check turns a C result of 0 or an errno into an error.
func check(rc C.int) error {
	if rc == 0 {
		return nil
	}
	return syscall.Errno(rc)
}

// cause explains a null result, for which not every provider sets errno.
func cause(errno error) error {
	if errno == nil {
		return syscall.EIO
	}
	return errno
}

type ibvAdapter struct {
	name    string
	context *C.struct_abi_context
	attr    C.struct_abi_device_attr
}

func openAdapter(name string) (adapter, error) {
	if err := loadLibrary(); err != nil {
		return nil, err
	}
	cname := C.CString(name)
	defer C.free(unsafe.Pointer(cname))
	context, err := C.fv_open(cname)
	if context == nil {
		return nil, openError(name, cause(err))
	}
	var attr C.struct_abi_device_attr
	if err := check(C.fv_query_device(context, &attr)); err != nil {
		return nil, errors.Join(fmt.Errorf("query %s: %w", name, err), check(C.fv_close(context)))
	}
	return &ibvAdapter{name: name, context: context, attr: attr}, nil
}

func (a *ibvAdapter) close() error { return check(C.fv_close(a.context)) }

func (a *ibvAdapter) limits() limits {
	return limits{
		// Providers round queues up, and may then refuse their own maximum.
		depth:         int(min(a.attr.max_qp_wr, a.attr.max_cqe)) / 2 / requestsPerChain,
		segments:      C.FV_MAX_SEGMENTS,
		readsIssued:   int(a.attr.max_qp_init_rd_atom),
		readsAnswered: int(a.attr.max_qp_rd_atom),
	}
}

func (a *ibvAdapter) ports() ([]Port, error) {
	ports := make([]Port, a.attr.phys_port_cnt)
	slots := 0
	for i := range ports {
		var attr C.struct_abi_port_attr
		if err := check(C.fv_query_port(a.context, C.uint8_t(i+1), &attr)); err != nil {
			return nil, fmt.Errorf("query %s port %d: %w", a.name, i+1, err)
		}
		ports[i] = Port{
			Device:     a.name,
			Number:     uint8(i + 1),
			State:      portState(attr.state),
			LinkLayer:  InfiniBand,
			MTU:        minMTU << attr.active_mtu >> C.ABI_MTU_256,
			LID:        uint16(attr.lid),
			NUMANode:   -1,
			maxMessage: int(min(attr.max_msg_sz, 1<<30)),
			needsGRH:   attr.flags&C.ABI_QPF_GRH_REQUIRED != 0,
		}
		if attr.link_layer == C.ABI_LINK_LAYER_ETHERNET {
			ports[i].LinkLayer = Ethernet
		}
		slots += int(attr.gid_tbl_len)
	}
	if err := a.addGIDs(ports, slots); err != nil {
		return nil, fmt.Errorf("read the GID table of %s: %w", a.name, err)
	}
	return ports, nil
}

// addGIDs fetches the entries in use with one system call, where sysfs would
// take several for each slot.
func (a *ibvAdapter) addGIDs(ports []Port, slots int) error {
	if slots == 0 {
		return nil
	}
	// The kernel's interface gives the length of a buffer in 16 bits.
	entries := make([]C.struct_abi_gid_entry, min(slots, math.MaxUint16/C.sizeof_struct_abi_gid_entry))
	n := C.fv_query_gids(a.context, &entries[0], C.size_t(len(entries)))
	if n < 0 {
		return syscall.Errno(-n)
	}
	for _, e := range entries[:n] {
		p := &ports[e.port_num-1]
		p.GIDs = append(p.GIDs, GID{
			Index:   int(e.gid_index),
			Type:    gidType(e.gid_type),
			Addr:    netip.AddrFrom16(*(*[16]byte)(unsafe.Pointer(&e.gid))).Unmap(),
			ifindex: int(e.ndev_ifindex),
		})
	}
	return nil
}

func portState(state C.uint32_t) PortState {
	switch state {
	case C.ABI_PORT_ACTIVE:
		return PortActive
	case C.ABI_PORT_ARMED:
		return PortArmed
	case C.ABI_PORT_INIT:
		return PortInit
	default:
		return PortDown
	}
}

func gidType(t C.uint32_t) GIDType {
	switch t {
	case C.ABI_GID_TYPE_ROCE_V2:
		return GIDRoCEv2
	case C.ABI_GID_TYPE_ROCE_V1:
		return GIDRoCEv1
	default:
		return GIDInfiniBand
	}
}
