package engine

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// maxNotices bounds each queue of accesses. Further ones are dropped.
	maxNotices = 1024
	// namingWait bounds how long a close waits for its job to be named, and
	// reportWait how long the engine's end waits for the last reports.
	namingWait = 10 * time.Millisecond
	reportWait = 250 * time.Millisecond
)

// watch is an open that the near gfsd, or a trace, is to hear of. Where
// prefetching cannot help, no open has one.
type watch struct {
	// element is nil if it is only traced.
	element       *pb.Peer
	ino           id.Ino
	ticket        []byte
	size          int64
	local, cached bool
	opened        time.Time
	read          atomic.Int64
	reported      atomic.Bool
	name          func() prefetch.Job
	// job is set before named is closed.
	job   prefetch.Job
	named chan struct{}
}

type notice struct {
	*watch
	closed bool
}

// accesses is two queues, each with a goroutine that starts on first use. Jobs are
// named in the first, so that a slow server does not let their processes slip away.
type accesses struct {
	start           sync.Once
	unnamed, unsent chan notice
	pending         atomic.Int64
}

func (e *Engine) watchFor(q *pb.OpenRequest, reply *pb.OpenReply) *watch {
	if reply.Element == nil && (e.options.Trace == nil || q.Write || reply.Attr.Size == 0) {
		return nil
	}
	return &watch{
		element: reply.Element, ino: id.Ino(reply.Attr.Ino), ticket: reply.Ticket, size: reply.Attr.Size,
		local: reply.Local, cached: reply.First.GetCache() != nil, opened: time.Now(), named: make(chan struct{}),
	}
}

// Watched reports whether Report has anything to do.
func (f *File) Watched() bool { return f.watch != nil }

// Report counts the open as a job's access, before the file's first use. It does
// not wait: name is called later, and never by two goroutines at once.
func (f *File) Report(name func() prefetch.Job) {
	if w := f.watch; w != nil {
		w.name = name
		w.reported.Store(f.node.engine.notify(notice{watch: w}))
	}
}

// AwaitNaming keeps a process that closes the file from exiting before its job has been named.
func (f *File) AwaitNaming() {
	if w := f.watch; w != nil && w.reported.Load() && !ready.Closed(w.named) {
		select {
		case <-w.named:
		case <-time.After(namingWait):
		}
	}
}

func (w *watch) count(n int) {
	if w != nil {
		w.read.Add(int64(n))
	}
}

// reportClose tells that a remote read is over, or that less than half of a cached copy was read.
func (f *File) reportClose() {
	if w := f.watch; w != nil && w.reported.Load() && w.element != nil && !w.local && (!w.cached || w.read.Load() < w.size/2) {
		f.node.engine.notify(notice{w, true})
	}
}

func (e *Engine) notify(n notice) bool {
	a := &e.accesses
	a.start.Do(func() {
		a.unnamed, a.unsent = make(chan notice, maxNotices), make(chan notice, maxNotices)
		e.spawn(e.nameJobs)
		e.spawn(e.sendAccesses)
	})
	return a.offer(a.unnamed, n)
}

func (a *accesses) offer(queue chan<- notice, n notice) bool {
	a.pending.Add(1)
	select {
	case queue <- n:
		return true
	default:
		a.pending.Add(-1)
		return false
	}
}

func (a *accesses) drain() {
	for start := time.Now(); a.pending.Load() > 0 && time.Since(start) < reportWait; {
		time.Sleep(200 * time.Microsecond)
	}
}

func (e *Engine) nameJobs() {
	a := &e.accesses
	for {
		select {
		case <-e.ctx.Done():
			return
		case n := <-a.unnamed:
			if !n.closed {
				n.job = n.name()
				close(n.named)
			}
			if n.element != nil {
				a.offer(a.unsent, n)
			}
			if trace := e.options.Trace; trace != nil && !n.closed {
				trace(prefetch.Event{
					Time: n.opened, Node: e.nodeName(), Type: n.job.Type, Program: n.job.Program, Sequence: n.job.Sequence, File: n.ino, Size: n.size,
				})
			}
			a.pending.Add(-1)
		}
	}
}

func (e *Engine) nodeName() string {
	if e.options.Near != "" {
		return e.options.Near
	}
	return e.host
}

func (e *Engine) sendAccesses() {
	a := &e.accesses
	for {
		select {
		case <-e.ctx.Done():
			return
		case n := <-a.unsent:
			q := &pb.AccessReport{ByHost: e.options.Near == "", Accesses: []*pb.AccessReport_Access{n.encode()}}
			for len(a.unsent) > 0 && len(q.Accesses) < maxNotices {
				n = <-a.unsent
				q.Accesses = append(q.Accesses, n.encode())
			}
			ctx, cancel := context.WithTimeout(e.ctx, timing.Poll)
			_, _ = rpc.Accessed.Over(ctx, e.links.To(n.element), q, rpc.Data{}) // a lost report costs only hits
			cancel()
			a.pending.Add(-int64(len(q.Accesses)))
		}
	}
}

func (n notice) encode() *pb.AccessReport_Access {
	m := &pb.AccessReport_Access{
		Ino: uint64(n.ino), Ticket: n.ticket, Size: n.size, JobType: []byte(n.job.Type), Sequence: uint64(n.job.Sequence), Local: n.local, Cached: n.cached,
	}
	if n.closed {
		m.Read = new(n.read.Load())
	}
	return m
}
