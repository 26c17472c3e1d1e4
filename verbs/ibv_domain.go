package verbs

// #include "ibv.h"
import "C"

type ibvDomain struct {
	context *C.struct_abi_context
	pd      *C.struct_abi_pd
}

func (a *ibvAdapter) newDomain() (hwDomain, error) {
	pd, err := C.fv_alloc_pd(a.context)
	if pd == nil {
		return nil, cause(err)
	}
	return &ibvDomain{context: a.context, pd: pd}, nil
}

func (d *ibvDomain) close() error { return check(C.fv_dealloc_pd(d.pd)) }

type ibvRegion struct{ mr *C.struct_abi_mr }

func (d *ibvDomain) register(addr uintptr, size int, a Access) (hwRegion, error) {
	var flags C.int
	if a.writable() {
		flags |= C.ABI_ACCESS_LOCAL_WRITE
	}
	if a&RemoteRead != 0 {
		flags |= C.ABI_ACCESS_REMOTE_READ
	}
	if a&RemoteWrite != 0 {
		flags |= C.ABI_ACCESS_REMOTE_WRITE
	}
	mr, err := C.fv_reg_mr(d.pd, C.uintptr_t(addr), C.size_t(size), flags)
	if mr == nil {
		return nil, cause(err)
	}
	return ibvRegion{mr}, nil
}

func (r ibvRegion) keys() (local, remote uint32) { return uint32(r.mr.lkey), uint32(r.mr.rkey) }

func (r ibvRegion) close() error { return check(C.fv_dereg_mr(r.mr)) }
