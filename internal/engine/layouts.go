package engine

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// maxLayouts bounds what one open file remembers.
const maxLayouts = 1024

// layout is a chunk's place and grant. For writing it is good until a server
// refuses it. For reading it must also be of the file's current data version,
// as its length says where the zeros begin.
type layout struct {
	*pb.Layout
	token *rpc.Grant
	// missed is set once the pool that it names has failed to serve.
	missed atomic.Bool
	// version and length are guarded by node.mu; they follow this client's publications.
	version uint64
	length  int
}

func (l *layout) isStub() bool { return l.Id != nil && l.token == nil }

// extent is this client's writes to one chunk since the file was last synced.
type extent struct {
	// under is the layout that they were made under.
	under *layout
	// length, blocks and punched are what gfmd has not heard yet.
	length, blocks int
	punched        bool
}

// chunk is a layout with what the client knew when it looked it up.
type chunk struct {
	*layout
	// stored is how many bytes the servers have; zeros follow up to fileSize.
	stored   int
	fileSize int64
}

// locate splits a file offset.
func (n *node) locate(offset int64) (id.Index, int) {
	return id.Index(offset / n.chunkSize), int(offset % n.chunkSize)
}

func (n *node) start(index id.Index) int64 { return int64(index) * n.chunkSize }

// install caches a layout from gfmd. The caller holds mu.
func (n *node) install(m *pb.Layout, attr *pb.Attr) *layout {
	l, index := &layout{Layout: m, version: attr.DataVersion, length: int(m.Length)}, id.Index(m.Index)
	if m.Grant != nil {
		l.token = rpc.NewGrant(m.Grant)
	}
	for other := range n.layouts {
		if len(n.layouts) < maxLayouts {
			break
		}
		if n.extents[other] == nil || len(n.layouts) > 2*maxLayouts {
			delete(n.layouts, other)
		}
	}
	n.layouts[index] = l
	if x := n.extents[index]; x != nil && !n.survives(x.under, l, x.length > 0) {
		// What is left of it below a cut is still unsynced, and can still be lost.
		if n.extents[index] = (&extent{under: l}); l.Id == nil {
			delete(n.extents, index)
		}
		n.recount()
	}
	return l
}

// survives reports whether a write made under the old layout is still to be
// published under the new. One that was cut by another client's truncate is
// simply gone; one that a server may have lost, or that was cut off because it
// stayed unpublished, is a failure.
func (n *node) survives(old, now *layout, unpublished bool) bool {
	if old == now || now == nil {
		return true
	}
	if unpublished && pb.Forfeited(old.Cuts, now.Cuts) {
		n.fail(errForfeit, n.start(id.Index(now.Index)))
		return false
	}
	if !bytes.Equal(old.Id, now.Id) {
		return false
	}
	if old.Losses < now.Losses {
		n.fail(errWritesLost, n.start(id.Index(now.Index)))
		return false
	}
	return old.Cuts >= now.Cuts
}

// recount derives end from the writes that remain.
func (n *node) recount() {
	n.end = 0
	for index, x := range n.extents {
		if x.length > 0 {
			n.end = max(n.end, n.start(index)+int64(x.length))
		}
	}
	for _, w := range append(n.flying[:len(n.flying):len(n.flying)], n.gathered) {
		if w != nil && w.buffer != nil {
			n.end = max(n.end, w.end)
		}
	}
	n.generation++
}

// stored records that a server has acknowledged a write up to length. The caller holds mu.
func (n *node) stored(l *layout, length, blocks int) *extent {
	index := id.Index(l.Index)
	if !n.survives(l, n.layouts[index], true) {
		n.recount()
		return new(extent)
	}
	x := n.extents[index]
	if x == nil || !n.survives(x.under, l, x.length > 0) {
		if x = (&extent{under: l}); n.extents == nil {
			n.extents = map[id.Index]*extent{}
		}
		n.extents[index] = x
	}
	x.length, x.blocks = max(x.length, length), max(x.blocks, blocks)
	return x
}

// describe adds this client's own writes to a layout. The caller holds mu.
func (n *node) describe(l *layout) chunk {
	c := chunk{l, l.length, n.size()}
	if x := n.extents[id.Index(l.Index)]; x != nil {
		c.stored = max(c.stored, x.length)
	}
	return c
}

// need says which layout is wanted.
type need struct {
	index     id.Index
	write     bool
	skipHoles bool
	// peek accepts a stub that has no holes as it is, without a grant.
	peek bool
	// failed is a layout that did not work, and failure says how.
	failed  *layout
	failure *pb.Failure
}

func (n *node) cached(want *need) (chunk, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.layouts[want.index]
	switch {
	case l == nil, l == want.failed, want.skipHoles && l.Id == nil, !want.peek && l.isStub():
	case want.write && l.Writable:
		n.busy.Add(1)
		return n.describe(l), true
	case !want.write && l.version == n.attr.DataVersion:
		return n.describe(l), true
	}
	return chunk{}, false
}

// chunk returns a layout. One for writing counts as busy until its write is
// recorded or has failed.
func (n *node) chunk(ctx context.Context, wait *patience, want *need) (chunk, error) {
	if c, ok := n.cached(want); ok {
		return c, nil
	}
	if err := n.fetching.lock(ctx); err != nil {
		return chunk{}, err
	}
	defer n.fetching.unlock()
	if c, ok := n.cached(want); ok {
		return c, nil
	}
	q := &pb.LayoutRequest{Index: uint64(want.index), Write: want.write, SkipHoles: want.skipHoles, Peek: want.peek, Failure: want.failure}
	n.mu.Lock()
	// A reader must not take the grant away from this client's own writers.
	if x := n.extents[want.index]; x != nil && x.length > 0 && want.failed == nil && !want.skipHoles {
		q.Write = true
	} else if q.Failure != nil {
		// gfmd may then replace the chunk, so nobody may write to it meanwhile.
		if q.Failure.Unwritten = x == nil && n.busy.Load() == 0; q.Failure.Unwritten {
			delete(n.layouts, want.index)
		}
	}
	n.mu.Unlock()
	var reply *pb.LayoutReply
	asked := time.Now()
	err := n.through(q.Write, func(handle uint64) (err error) {
		q.Handle = handle
		reply, err = callWithin(ctx, n.engine, wait, rpc.Layout, q, nil)
		return err
	})
	if err != nil {
		return chunk{}, err
	}
	a := n.engine.attrs.merge(cachedAttr{reply.Attr, asked})
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.lost != nil {
		return chunk{}, n.lost
	}
	if n.adopt(a); want.write {
		n.busy.Add(1)
	}
	c := n.describe(n.install(reply.Layout, reply.Attr))
	// The layout says where the zeros begin only for the size that came with it.
	c.fileSize = min(c.fileSize, max(reply.Attr.Size, n.end))
	return c, nil
}
