package engine

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// extentsAtOnce keeps a publication within one message.
const extentsAtOnce = 4096

// recentCheck is how long gfmd's word that no write was lost serves further closes.
const recentCheck = timing.Tick / 10

// assurance is what a publication establishes, beyond making writes visible.
type assurance uint8

const (
	quietly assurance = iota
	// asking calls gfmd even if nothing was written, for the quota's room.
	asking
	// checked finds out whether a server has lost any write since the last sync.
	checked
	// synced puts the file on disk.
	synced
)

func (n *node) flush(ctx context.Context, level assurance) error {
	asked := time.Now()
	if err := n.order.lock(ctx); err != nil {
		return err
	}
	defer n.order.unlock()
	// Those who queued behind a flush that ran out of time do not each wait again.
	if level == synced && n.gaveUp.After(asked) && time.Since(asked) > n.engine.options.Deadline/2 {
		return n.refusal
	}
	err := n.publish(ctx, level, 0)
	n.noteRefusal(err)
	return err
}

// noteRefusal remembers how a flush failed. The caller holds order.
func (n *node) noteRefusal(err error) {
	if err != nil && !interrupted(err) {
		n.gaveUp, n.refusal = time.Now(), err
	}
}

// finish flushes a file that is still open when the engine closes.
func (n *node) finish(ctx context.Context) error {
	n.mu.Lock()
	before := n.failures
	n.mu.Unlock()
	err := n.flush(ctx, checked)
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil && n.failures != before {
		return n.failure
	}
	return err
}

// afterWrites publishes, then runs change with writes kept out: a write from
// before must neither undo a new mtime nor outlive a truncate.
func (n *node) afterWrites(ctx context.Context, change func() error) error {
	if err := n.order.lock(ctx); err != nil {
		return err
	}
	defer n.order.unlock()
	if err := n.publish(ctx, quietly, 0); interrupted(err) {
		return err
	}
	if err := n.fetching.lock(ctx); err != nil {
		return err
	}
	defer n.fetching.unlock()
	n.mu.Lock()
	version := n.attr.DataVersion
	n.mu.Unlock()
	err := n.withToken(ctx, change)
	n.mu.Lock()
	defer n.mu.Unlock()
	// gfmd revokes the grants for cut chunks only if other clients may hold
	// some, and a truncate that failed may still have been made.
	if err != nil || n.attr.DataVersion != version {
		clear(n.layouts)
		n.generation++
	}
	return err
}

// publish makes all accepted writes part of the file, and its size at least
// minSize. The caller holds order.
func (n *node) publish(ctx context.Context, level assurance, minSize int64) error {
	if err := n.publishExtents(ctx, level, minSize); err != nil {
		return err
	}
	return n.cutTails(ctx)
}

func (n *node) publishExtents(ctx context.Context, level assurance, minSize int64) error {
	if err := n.drain(ctx, 0, never); err != nil {
		return err
	}
	q := n.unpublished(level, minSize)
	if q == nil {
		return nil
	}
	if err := n.fetching.lock(ctx); err != nil {
		return err
	}
	defer n.fetching.unlock()
	all := q.Extents
	for first := true; first || len(all) > 0; first = false {
		q.Extents, q.Sync = all[:min(len(all), extentsAtOnce)], level == synced && first
		all = all[len(q.Extents):]
		if err := n.withToken(ctx, func() error { _, err := n.send(ctx, q); return err }); err != nil {
			if !interrupted(err) && (q.Mtime != nil || len(q.Extents) > 0) {
				n.discard(err)
			}
			return err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.end, n.mtime, n.grown = 0, 0, 0; level == synced {
		n.extents = nil
	}
	if len(q.Extents) >= len(n.extents) {
		n.checked = time.Now()
	}
	return nil
}

// unpublished returns the request to make, or nil if none is needed.
func (n *node) unpublished(level assurance, minSize int64) *pb.PublishRequest {
	n.mu.Lock()
	defer n.mu.Unlock()
	q := &pb.PublishRequest{MinSize: minSize}
	if n.mtime != 0 {
		q.Mtime = new(n.mtime)
	}
	check := level == synced || level == checked && (n.mtime != 0 || time.Since(n.checked) > recentCheck)
	for index, x := range n.extents {
		// What follows a write that failed would show that write as a hole.
		if sound := max(n.failedFrom-n.start(index), 0); int64(x.length) > sound {
			x.length = int(sound)
			n.noteTail(index)
		}
		if x.length > 0 || x.punched || check {
			q.Extents = append(q.Extents, x.encode(index, x.length))
		}
	}
	if n.failedFrom != never {
		n.failedFrom = never
		n.recount()
	}
	if q.Mtime == nil && len(q.Extents) == 0 && minSize == 0 && level != synced && level != asking {
		return nil
	}
	slices.SortFunc(q.Extents, byIndex)
	return q
}

func (x *extent) encode(index id.Index, length int) *pb.Extent {
	return &pb.Extent{
		Index: uint64(index), Id: x.under.Id, Cuts: x.under.Cuts, Losses: x.under.Losses,
		Length: uint32(length), Blocks: uint32(x.blocks), Punched: x.punched,
	}
}

func byIndex(a, b *pb.Extent) int { return cmp.Compare(a.Index, b.Index) }

// send makes one publication. The caller holds order and fetching.
func (n *node) send(ctx context.Context, q *pb.PublishRequest) (*pb.PublishReply, error) {
	var reply *pb.PublishReply
	asked := time.Now()
	err := n.through(q.Mtime != nil || q.MinSize > 0 || len(q.CutTails) > 0, func(handle uint64) (err error) {
		q.Handle = handle
		reply, err = call(ctx, n.engine, rpc.Publish, q, nil)
		return err
	})
	if err != nil {
		return nil, err
	}
	a := n.engine.attrs.merge(cachedAttr{reply.Attr, asked})
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, sent := range q.Extents {
		index := id.Index(sent.Index)
		if x := n.extents[index]; x != nil {
			if l := n.layouts[index]; l != nil && n.survives(x.under, l, false) {
				l.length = max(l.length, min(x.length, int(sent.Length)))
			}
			if x.length <= int(sent.Length) {
				x.length, x.blocks, x.punched = 0, 0, false
			}
		}
	}
	// If nobody else has published meanwhile, what is cached stays true.
	for _, l := range n.layouts {
		if l.version == reply.PriorDataVersion {
			l.version = reply.Attr.DataVersion
		}
	}
	n.adopt(a)
	n.room = reply.Room
	return reply, nil
}

// discard forgets writes that could not be published, and fails their writers.
func (n *node) discard(cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fail(cause, 0)
	for index, x := range n.extents {
		if x.length > 0 {
			n.noteTail(index)
		}
	}
	n.extents, n.end, n.mtime, n.grown, n.failedFrom = nil, 0, 0, 0, never
	clear(n.layouts)
}

// withToken repeats a change of size that gfmd refused for another client's
// appends, once it is this client's turn. The caller holds order.
func (n *node) withToken(ctx context.Context, change func() error) error {
	err := change()
	if fault.KindOf(err) == fault.NeedToken && n.acquireToken(ctx) == nil {
		return change()
	}
	return errOr(err, cmp.Or(ctx.Err(), err))
}
