package engine

import (
	"io/fs"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/locks"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/timing"
)

// node is an open file. All its descriptors on this client share it, and so
// see each other's writes at once.
//
// A write goes through three stages: gathered in a buffer, flying to a gfsd,
// and stored there as an extent that gfmd has not heard of. Publishing waits for
// the first two to empty, so a size is never known before its data is stored.
//
// The order of locks is locking, order, fetching, mu. Only mu is not held
// across calls.
type node struct {
	engine    *Engine
	ino       id.Ino
	chunkSize int64

	// locking keeps changes to locks in the order in which gfmd makes them.
	locking mutex
	// order is held to accept a write, and to keep writes out.
	order mutex
	// fetching is held to fetch a layout, and to make the cached ones outdated.
	fetching mutex
	// tending and recalling are set while that background work is under way.
	tending, recalling atomic.Bool
	// busy counts the calls that may have written, and are not yet in extents.
	busy   atomic.Int32
	window window

	mu    sync.Mutex
	files []*File
	cachedAttr
	layouts map[id.Index]*layout
	extents map[id.Index]*extent
	// generation rises whenever data may have changed; what was read ahead
	// under another is void.
	generation uint64

	// gathered is changed under both order and mu; streamEnd, where the last one
	// ended, under order.
	gathered  *write
	streamEnd int64
	flying    []*write
	// end and mtime are those of the unpublished writes; mtime is zero if
	// there are none. grown is how much they are thought to allocate.
	end, mtime, grown int64
	// dirtySince is when the first of them came, and checked when gfmd last
	// confirmed that no extent was lost.
	dirtySince, checked time.Time
	// room is what the quota lets the file grow by; nil without a quota.
	room *int64

	// failures counts the times that accepted writes were lost, the latest by
	// failure. Nothing from failedFrom on may be published.
	failures   uint64
	failure    error
	failedFrom int64
	// tails has the chunks past whose end a failed write may have left bytes, each
	// with the tries that remain to have them cut.
	tails map[id.Index]int
	// gaveUp, guarded by order, is when a flush last failed, with refusal.
	gaveUp  time.Time
	refusal error
	// lost is set if the lease, and a lock or the token with it, was lost.
	lost error

	locks locks.Set
	// closing is when a descriptor was last closed whose open still held locks.
	closing time.Time
	// token is the right to append; appended is when it was last used.
	token    bool
	appended time.Time
}

const never = math.MaxInt64

func newNode(e *Engine, a cachedAttr) *node {
	return &node{
		engine: e, ino: id.Ino(a.attr.Ino), chunkSize: int64(a.attr.ChunkSize), cachedAttr: a, failedFrom: never,
		locking: newMutex(), order: newMutex(), fetching: newMutex(), layouts: map[id.Index]*layout{},
	}
}

// adopt takes in attributes from gfmd, unless it has newer. The caller holds mu.
func (n *node) adopt(a cachedAttr) {
	if a.attr.Change < n.attr.Change {
		return
	}
	if a.attr.DataVersion != n.attr.DataVersion {
		n.generation++
	}
	if n.attr = a.attr; a.asked.After(n.asked) {
		n.asked = a.asked
	}
}

// size is the file's as this client sees it. The caller holds mu.
func (n *node) size() int64 { return max(n.attr.Size, n.end) }

// overlay adopts a, and returns it with the unpublished writes.
func (n *node) overlay(a cachedAttr) *pb.Attr {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.adopt(a); n.mtime == 0 {
		return n.attr
	}
	seen := proto.CloneOf(n.attr)
	seen.Size, seen.Mtime, seen.Ctime = n.size(), n.mtime, max(seen.Ctime, n.mtime)
	seen.Blocks += n.grown / sums.BlockSize
	return seen
}

// borrow returns one of the file's opens, to name it by in a call. gfmd does not
// hear of its closing before it is given back.
func (n *node) borrow(write bool) (*File, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.lost != nil {
		return nil, n.lost
	}
	i := slices.IndexFunc(n.files, func(f *File) bool { return f.writable || !write })
	if i < 0 {
		return nil, fs.ErrClosed
	}
	n.files[i].users++
	return n.files[i], nil
}

// through runs use with a borrowed handle.
func (n *node) through(write bool, use func(handle uint64) error) error {
	f, err := n.borrow(write)
	if err != nil {
		return err
	}
	defer f.giveBack()
	return use(uint64(f.handle))
}

// isWritten reports whether the file is open for writing. The caller holds mu.
func (n *node) isWritten() bool {
	return slices.ContainsFunc(n.files, func(f *File) bool { return f.writable })
}

// holding returns what to claim from gfmd on a new connection.
func (n *node) holding() *pb.Holding {
	n.mu.Lock()
	defer n.mu.Unlock()
	// Without a writer nothing is unpublished, and gfmd would not give the token back.
	n.token = n.token && n.isWritten()
	h := &pb.Holding{Ino: uint64(n.ino), Token: n.token}
	for _, f := range n.files {
		h.Opens = append(h.Opens, &pb.Holding_Open{Handle: uint64(f.handle), Read: f.readable, Write: f.writable, Ticket: f.ticket})
	}
	for _, l := range n.locks {
		h.Locks = append(h.Locks, l.Encode())
	}
	return h
}

// abandon fails every descriptor of a file whose locks are gone: what was
// written under them must not land now. A new open starts afresh.
func (e *Engine) abandon(ino id.Ino) {
	e.mu.Lock()
	defer e.mu.Unlock()
	n := e.nodes[ino]
	if n == nil {
		return
	}
	delete(e.nodes, ino)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lost, n.locks, n.token = errLeaseLost, nil, false
	n.generation++
	clear(n.layouts)
}

// tend starts the node's background work, if any is due.
func (n *node) tend() {
	n.mu.Lock()
	publish := n.mtime != 0 && time.Since(n.dirtySince) > timing.Tick/2
	idleToken := n.token && time.Since(n.appended) > timing.Tick
	files := slices.Clone(n.files)
	n.mu.Unlock()
	for _, f := range files {
		f.stream.dropIfIdle()
	}
	if idleToken {
		n.recall()
	} else if publish && n.tending.CompareAndSwap(false, true) {
		n.engine.spawn(func() {
			defer n.tending.Store(false)
			n.publishInTime(n.engine.ctx)
		})
	}
}
