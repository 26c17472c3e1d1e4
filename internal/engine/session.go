package engine

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// changeSlots is how many changes may be under way; gfmd keeps as many results.
	changeSlots = 64
	// maxWaiters bounds the calls that gfmd holds for locks, so that they cannot
	// fill the connection.
	maxWaiters = 256
	// releaseDelay lets closes share one call.
	releaseDelay = 5 * time.Millisecond
)

// session is the connection to gfmd, and the lease.
//
// Each new connection begins by telling gfmd all that the client holds. A call
// whose outcome is unknown has always ended its connection, so whatever it may
// have opened or locked is put right by the next.
type session struct {
	conn       atomic.Pointer[rpc.Conn]
	connecting mutex
	// settled is held shared from sending a call to recording its effect, and
	// exclusively while attaching.
	settled sync.RWMutex
	// lease, guarded by settled, is the current one; leases counts them.
	lease  uint64
	leases atomic.Uint64
	// moment is the latest in the metadata's history that gfmd has told of.
	moment  atomic.Pointer[pb.Moment]
	slots   chan *slot
	waiters chan struct{}
	// reporting is held shared while closed handles are on their way to gfmd.
	reporting sync.RWMutex
	// needsGroups is one more than the latest uid whose groups gfmd asked for.
	needsGroups atomic.Uint64
	// outlived is set once it has been logged that gfmd's store lacks moment.
	outlived atomic.Bool
}

type slot struct {
	number   uint32
	sequence uint64
}

func (s *session) init() {
	s.connecting, s.slots, s.waiters = newMutex(), make(chan *slot, changeSlots), make(chan struct{}, maxWaiters)
	for i := range uint32(changeSlots) {
		s.slots <- &slot{number: i}
	}
}

func (s *session) live() *rpc.Conn {
	conn := s.conn.Load()
	if conn == nil || ready.Closed(conn.Closed()) {
		return nil
	}
	return conn
}

// resync has the next call tell gfmd anew what the client holds.
func (s *session) resync() {
	if conn := s.live(); conn != nil {
		conn.Close()
	}
}

func (e *Engine) connection(ctx context.Context) (*rpc.Conn, error) {
	s := &e.session
	if e.ctx.Err() != nil {
		return nil, fs.ErrClosed
	}
	if conn := s.live(); conn != nil {
		return conn, nil
	}
	asked := time.Now()
	if err := s.connecting.lock(ctx); err != nil {
		return nil, err
	}
	defer s.connecting.unlock()
	if conn := s.live(); conn != nil {
		return conn, nil
	}
	// Those who queued behind a slow failure do not each repeat it.
	if time.Since(asked) > timing.Tick {
		return nil, fault.Of(fault.Unreachable, "gfmd does not answer")
	}
	conn, err := e.metas.Dial(ctx, e.who, e.options.Deadline)
	if err != nil {
		return nil, err
	}
	if err := e.attach(ctx, conn); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

var errLeaseLost = fault.New(syscall.EIO, "the client was out of touch for longer than its lease, and lost its lock on the file; open it again")

func (e *Engine) attach(ctx context.Context, conn *rpc.Conn) error {
	s := &e.session
	s.settled.Lock()
	defer s.settled.Unlock()
	q := &pb.AttachRequest{Host: e.host, Near: e.options.Near, Lease: s.lease, Moment: s.moment.Load()}
	for _, n := range e.openNodes() {
		if h := n.holding(); len(h.Opens) > 0 {
			q.Holdings = append(q.Holdings, h)
		}
	}
	reply, err := rpc.Attach.Call(ctx, conn, q)
	if errors.Is(err, syscall.ESTALE) && s.outlived.CompareAndSwap(false, true) {
		e.options.Log.Error("gfmd refuses this client", "error", err)
	}
	if err != nil {
		return err
	}
	s.moment.Store(reply.Moment)
	if reply.Lease != s.lease && s.leases.Add(1) > 1 {
		e.options.Log.Warn("the lease had expired", "files_with_lost_locks", len(reply.Lost))
	}
	s.lease = reply.Lease
	for _, ino := range reply.Lost {
		e.abandon(id.Ino(ino))
	}
	s.conn.Store(conn)
	return nil
}

// renew keeps the lease, and hands over the append tokens that others want.
func (e *Engine) renew() {
	for e.ctx.Err() == nil {
		reply, err := call(e.ctx, e, rpc.Renew, &pb.Empty{}, func(r *pb.RenewReply) { e.session.moment.Store(r.Moment) })
		if err != nil {
			_ = timing.Sleep(e.ctx, timing.Tick)
			continue
		}
		e.metas.Learn(reply.Gfmd)
		for _, ino := range reply.Recalls {
			if n := e.node(id.Ino(ino)); n != nil {
				n.recall()
			}
		}
	}
}

// release tells gfmd of closed handles. A failure loses nothing: the next
// connection does not claim them.
func (e *Engine) release() {
	for await(e.ctx, e.releasing) == nil && timing.Sleep(e.ctx, releaseDelay) == nil {
		e.sendReleases(e.ctx)
	}
}

// awaitReleases returns once gfmd has heard of every handle that is closed.
func (e *Engine) awaitReleases(ctx context.Context) {
	e.session.reporting.Lock()
	defer e.session.reporting.Unlock()
	e.report(ctx)
}

func (e *Engine) sendReleases(ctx context.Context) {
	e.session.reporting.RLock()
	defer e.session.reporting.RUnlock()
	e.report(ctx)
}

func (e *Engine) report(ctx context.Context) {
	e.mu.Lock()
	handles := e.closed
	e.closed = nil
	e.mu.Unlock()
	if len(handles) == 0 {
		return
	}
	if _, err := call(ctx, e, rpc.Release, &pb.ReleaseRequest{Handles: handles}, nil); err != nil && e.ctx.Err() == nil {
		e.session.resync() // an engine that is closing needs the connection to detach
	}
}
