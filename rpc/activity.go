package rpc

import (
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/tally"
)

// activity is what a server counts beside each method's calls.
type activity struct {
	began          time.Time
	tcp, shm, rdma traffic
}

type traffic struct{ received, sent atomic.Uint64 }

func (t *traffic) read(name Transport) *pb.Payloads {
	return &pb.Payloads{Transport: string(name), Received: t.received.Load(), Sent: t.sent.Load()}
}

// count follows the reply, so that no caller waits for it.
func (r *Request) count(began tally.Instant, sent int, err error) {
	if r.handler == nil {
		return
	}
	if err != nil {
		r.handler.calls.Add(began, 0, !r.Gone() && isTrouble(err))
		return
	}
	r.handler.calls.Add(began, len(r.Payload)+sent, false)
	way := &r.server.activity.tcp
	if r.OneSided() {
		if way = &r.server.activity.rdma; r.inPlace() {
			way = &r.server.activity.shm
		}
	}
	if len(r.Payload) > 0 {
		way.received.Add(uint64(len(r.Payload)))
	}
	if sent > 0 {
		way.sent.Add(uint64(sent))
	}
}

// isTrouble tells a failure from an answer such as ENOENT, and from a request to try again.
func isTrouble(err error) bool {
	switch fault.KindOf(err) {
	case fault.Damaged, fault.Unreachable, fault.Garbled, fault.Transport, fault.Full:
		return true
	case fault.Final:
		return fault.As(err).Errno == syscall.EIO
	default:
		return false
	}
}

// Activity returns what the server has done.
func (s *Server) Activity() *pb.Activity {
	own := &s.activity
	a := &pb.Activity{
		Began: own.began.UnixNano(), Elapsed: int64(time.Since(own.began)),
		Payloads: []*pb.Payloads{own.tcp.read(TCP), own.shm.read(Shm), own.rdma.read(RDMA)},
	}
	for _, h := range s.handlers {
		if h != nil {
			a.Calls = h.calls.AppendTo(a.Calls, h.name, h.traits&waits != 0)
		}
	}
	for _, p := range s.rdma.pins {
		a.PinnedBytes += p.inUse()
	}
	a.Connections = uint32(s.connections.Load())
	return a
}
