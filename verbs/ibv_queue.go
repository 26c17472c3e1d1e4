package verbs

// #include "ibv.h"
import "C"

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	requestsPerChain = C.FV_MAX_SEGMENTS + 1 // the last is the fence

	// The adapter gives up on a silent peer after ackRetries more waits of
	// 4.096 µs << ackTimeout: about 8 s. Less breaks soft-RoCE on a busy host.
	ackTimeout = 18
	ackRetries = 6 // soft-RoCE takes 7 to mean for ever
	// One-sided transfers never find the receiver not ready, but the
	// attributes are required. Seven retries would mean for ever.
	rnrRetries = 6
	rnrTimer   = 12 // 0.64 ms
	hopLimit   = 64
)

// nextVector spreads completion interrupts over the device's vectors.
var nextVector atomic.Uint32

type ibvQueue struct {
	channel *C.struct_abi_comp_channel
	cq      *C.struct_abi_cq
	qp      *C.struct_abi_qp
	events  *ibvEvents // nil until the first post
}

func (d *ibvDomain) newQueue(port uint8, depth int) (hwQueue, error) {
	q := new(ibvQueue)
	if err := q.create(d, port, depth); err != nil {
		return nil, errors.Join(err, q.close())
	}
	return q, nil
}

func (q *ibvQueue) create(d *ibvDomain, port uint8, depth int) (err error) {
	if q.channel, err = C.fv_create_channel(d.context); q.channel == nil {
		return cause(err)
	}
	// After a failure every request completes, not only the last of each chain.
	requests := depth * requestsPerChain
	vector := nextVector.Add(1) % uint32(max(d.context.num_comp_vectors, 1))
	if q.cq, err = C.fv_create_cq(d.context, C.int(requests), q.channel, C.int(vector)); q.cq == nil {
		return cause(err)
	}
	attr := &C.struct_abi_qp_init_attr{
		send_cq: q.cq,
		recv_cq: q.cq,
		qp_type: C.ABI_QPT_RC,
		cap:     C.struct_abi_qp_cap{max_send_wr: C.uint32_t(requests), max_send_sge: 1, max_recv_wr: 1, max_recv_sge: 1},
	}
	if q.qp, err = C.fv_create_qp(d.pd, attr); q.qp == nil {
		return cause(err)
	}
	return q.modify(C.ABI_QP_PKEY_INDEX|C.ABI_QP_PORT|C.ABI_QP_ACCESS_FLAGS, C.struct_abi_qp_attr{
		qp_state:        C.ABI_QPS_INIT,
		port_num:        C.uint8_t(port),
		qp_access_flags: C.ABI_ACCESS_REMOTE_READ | C.ABI_ACCESS_REMOTE_WRITE,
	})
}

func (q *ibvQueue) modify(mask C.int, attr C.struct_abi_qp_attr) error {
	return check(C.fv_modify_qp(q.qp, &attr, C.ABI_QP_STATE|mask))
}

func (q *ibvQueue) number() uint32 { return uint32(q.qp.qp_num) }

func (q *ibvQueue) connect(p path) error {
	peer := C.struct_abi_ah_attr{dlid: C.uint16_t(p.remote.LID), port_num: C.uint8_t(p.route.Port)}
	if p.global {
		peer.is_global = 1
		peer.grh.sgid_index = C.uint8_t(p.route.GIDIndex)
		peer.grh.hop_limit = hopLimit
		*(*[16]byte)(unsafe.Pointer(&peer.grh.dgid)) = p.remote.GID
	}
	const receiving = C.ABI_QP_AV | C.ABI_QP_PATH_MTU | C.ABI_QP_DEST_QPN | C.ABI_QP_RQ_PSN |
		C.ABI_QP_MAX_DEST_RD_ATOMIC | C.ABI_QP_MIN_RNR_TIMER
	err := q.modify(receiving, C.struct_abi_qp_attr{
		qp_state:           C.ABI_QPS_RTR,
		ah_attr:            peer,
		path_mtu:           C.ABI_MTU_256 + C.uint32_t(bits.TrailingZeros(uint(p.mtu/minMTU))),
		dest_qp_num:        C.uint32_t(p.remote.QPN),
		rq_psn:             C.uint32_t(p.remote.PSN),
		max_dest_rd_atomic: C.uint8_t(p.local.MaxReads),
		min_rnr_timer:      rnrTimer,
	})
	if err != nil {
		return err
	}
	const sending = C.ABI_QP_SQ_PSN | C.ABI_QP_TIMEOUT | C.ABI_QP_RETRY_CNT | C.ABI_QP_RNR_RETRY |
		C.ABI_QP_MAX_QP_RD_ATOMIC
	return q.modify(sending, C.struct_abi_qp_attr{
		qp_state:      C.ABI_QPS_RTS,
		sq_psn:        C.uint32_t(p.local.PSN),
		timeout:       ackTimeout,
		retry_cnt:     ackRetries,
		rnr_retry:     rnrRetries,
		max_rd_atomic: C.uint8_t(p.reads),
	})
}

func (q *ibvQueue) post(c chain) (err error) {
	if q.events == nil {
		if q.events, err = watch(q.channel); err != nil {
			return fmt.Errorf("watch the completion channel: %w", err)
		}
	}
	opcode := C.uint32_t(C.ABI_WR_RDMA_READ)
	if c.dir == toPeer {
		opcode = C.ABI_WR_RDMA_WRITE
	}
	return check(C.fv_post(q.qp, C.struct_fv_chain{
		id:         C.uint64_t(c.id),
		opcode:     opcode,
		local:      C.uint64_t(c.local.addr),
		lkey:       C.uint32_t(c.local.key),
		length:     C.uint64_t(c.local.size),
		remote:     C.uint64_t(c.remote.Addr),
		rkey:       C.uint32_t(c.remote.Key),
		segment:    C.uint32_t(c.segment),
		fence:      C.uint64_t(c.fence.addr),
		fence_lkey: C.uint32_t(c.fence.key),
	}))
}

func (q *ibvQueue) reap() (uint64, error) {
	p := C.fv_reap(q.cq)
	if p.status == C.ABI_WC_SUCCESS {
		return uint64(p.id), check(p.err)
	}
	text := C.GoString(C.fv_status_text(p.status))
	switch p.status {
	case C.ABI_WC_REM_ACCESS_ERR:
		text += ": the peer's region is closed, or does not cover or allow this transfer"
	case C.ABI_WC_RETRY_EXC_ERR:
		text += ": the peer is gone, or the fabric does not carry RDMA to it"
	}
	return uint64(p.id), errors.New(text)
}

func (q *ibvQueue) wait(deadline time.Time) error { return q.events.wait(deadline) }

func (q *ibvQueue) close() error {
	var err error
	if q.events != nil {
		// This returns only when no wait is inside the library any more.
		err = q.events.file.Close()
	}
	if q.qp != nil {
		if stuck := check(C.fv_destroy_qp(q.qp)); stuck != nil {
			// The error state also stops all access to memory.
			return errors.Join(err, stuck, q.modify(0, C.struct_abi_qp_attr{qp_state: C.ABI_QPS_ERR}))
		}
	}
	if q.cq != nil {
		err = errors.Join(err, check(C.fv_destroy_cq(q.cq)))
	}
	if q.channel != nil {
		err = errors.Join(err, check(C.fv_destroy_channel(q.channel)))
	}
	return err
}

// ibvEvents is a completion channel in Go's poller, so a wait holds no thread.
type ibvEvents struct {
	file *os.File // a duplicate, because the library closes its own descriptor
	conn syscall.RawConn
	take func(uintptr) bool // made once, so that waiting does not allocate
	err  error              // from the latest take
}

func watch(channel *C.struct_abi_comp_channel) (*ibvEvents, error) {
	if err := unix.SetNonblock(int(channel.fd), true); err != nil {
		return nil, err
	}
	fd, err := unix.FcntlInt(uintptr(channel.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	e := &ibvEvents{file: os.NewFile(uintptr(fd), "completion channel")}
	if e.conn, err = e.file.SyscallConn(); err != nil {
		return nil, errors.Join(err, e.file.Close())
	}
	e.take = func(uintptr) bool {
		rc := C.fv_take_event(channel)
		e.err = check(rc)
		return syscall.Errno(rc) != syscall.EAGAIN
	}
	return e, nil
}

func (e *ibvEvents) wait(deadline time.Time) error {
	if err := e.file.SetReadDeadline(deadline); err != nil {
		return err
	}
	if err := e.conn.Read(e.take); err != nil {
		return err
	}
	return e.err
}
