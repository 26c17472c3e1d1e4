// Package layout keeps the chunks of files: where they are, who may use them,
// how long they are, and that their copies agree.
//
// Chunk records change, and grants are issued, only under their file's lock.
// So a fence that is raised under that lock leaves nobody with a grant until
// the lock is released.
package layout

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
)

// Options configures a Service.
type Options struct {
	DB     record.DB
	Fleet  *fleet.Fleet
	Leases *lease.Table
	Timers timing.Cluster
	// MinReplicas is the fewest copies that a write may go to, where the policy
	// asks for that many.
	MinReplicas int
	// Degraded is called when a chunk may have too few copies.
	Degraded func()
	// Cached returns a server near the client whose pool may have a chunk, or nil.
	Cached func(record.Place, *lease.Client) *pb.Peer
	// Starved is called when a client needs more space than the servers have. It
	// returns fault.Busy if releasing chunks to a bucket may yet make some.
	Starved func(context.Context, Shortage) error
	// Stranded is called for a chunk of a cloud tree that no server can
	// serve. It returns fault.Again if the bucket's copy is taking their place.
	Stranded func(context.Context, record.Place) error
	Log      *slog.Logger
}

// Service is the chunks of all files.
type Service struct {
	Options
	// reclaiming is held by the pass that frees space.
	reclaiming sync.Mutex
	// deleted counts the commands that have deleted chunks.
	deleted atomic.Uint64
	stubs   stubs

	mu    sync.Mutex
	locks map[id.Ino]*fileLock
}

// New returns a service.
func New(o Options) *Service {
	s := &Service{Options: o, locks: map[id.Ino]*fileLock{}}
	s.stubs.init()
	o.Leases.Deserted = s.deserted
	return s
}

type fileLock struct {
	held  chan struct{}
	users int
}

func (s *Service) useLock(ino id.Ino, n int) *fileLock {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.locks[ino]
	if l == nil {
		l = &fileLock{held: make(chan struct{}, 1)}
		s.locks[ino] = l
	}
	if l.users += n; l.users == 0 {
		delete(s.locks, ino)
	}
	return l
}

// withLock runs do under the file's lock.
func (s *Service) withLock(ctx context.Context, ino id.Ino, do func() error) error {
	l := s.useLock(ino, 1)
	defer s.useLock(ino, -1)
	select {
	case l.held <- struct{}{}:
		defer func() { <-l.held }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return do()
}

// Locked runs do under the file's lock, once no truncate is half done, and nothing
// is left beyond the file's end by writers that have gone.
func (s *Service) Locked(ctx context.Context, ino id.Ino, do func(*record.Inode) error) error {
	return s.withLock(ctx, ino, func() error {
		n, _, err := s.finishCut(ctx, ino)
		if err == nil && n.Arriving {
			err = errArriving
		}
		if err == nil && n.Overhang && !s.Leases.IsWritten(ino, nil) {
			n, err = s.cutOverhang(ctx, n)
		}
		if err != nil {
			return err
		}
		return do(n)
	})
}

// AwaitLocks returns once every file lock that is held now has been released. A
// grant that goes by what was on record before the call has been issued by then.
func (s *Service) AwaitLocks(ctx context.Context) error {
	s.mu.Lock()
	files := slices.Collect(maps.Keys(s.locks))
	s.mu.Unlock()
	return inParallel(files, func(ino id.Ino) error { return s.withLock(ctx, ino, func() error { return nil }) })
}

// tryLock is for background work, which has no reason to wait.
func (s *Service) tryLock(ino id.Ino) (unlock func()) {
	l := s.useLock(ino, 1)
	select {
	case l.held <- struct{}{}:
		return func() { <-l.held; s.useLock(ino, -1) }
	default:
		s.useLock(ino, -1)
		return nil
	}
}

func (s *Service) inode(ctx context.Context, ino id.Ino) (n *record.Inode, err error) {
	err = s.DB.Run(ctx, func(tx *record.Tx) (err error) {
		n, err = tx.Inode(ino)
		return err
	})
	return n, err
}

// Chunk is a chunk's record with what its file says about it.
type Chunk struct {
	record.Place
	// ChunkRecord is nil for a hole.
	*pb.ChunkRecord
	Attr   *pb.Attr
	Policy *pb.Policy
	// holeCuts is the count of cuts for a hole, and stored how long settling found the copies to be.
	holeCuts uint64
	stored   uint32
}

// Load reads the chunk at a place.
func (s *Service) Load(ctx context.Context, at record.Place) (c *Chunk, err error) {
	err = s.DB.Run(ctx, func(tx *record.Tx) error {
		n, err := tx.Inode(at.Ino)
		if err == nil {
			c = &Chunk{Place: at, ChunkRecord: tx.Chunk(at), Attr: n.Attr, Policy: tx.Policy(n), holeCuts: holeCuts(n, at.Index)}
		}
		return err
	})
	return c, err
}

// Name returns the name by which a gfsd knows the chunk.
func (c *Chunk) Name() *pb.ChunkName {
	return &pb.ChunkName{Id: c.Id, Ino: uint64(c.Ino), Index: uint64(c.Index), Mebibytes: c.Attr.GetChunkSize() / size.MiB}
}

// item returns what to fence.
func (c *Chunk) item() *pb.FenceRequest_Item {
	item := &pb.FenceRequest_Item{Chunk: c.Name(), Length: c.Length, Epoch: c.Epoch}
	if c.Sealed {
		item.Digest = &c.Digest
	}
	return item
}

// Holds reports whether the server has a current copy.
func (c *Chunk) Holds(server id.Server) bool {
	for _, r := range c.Replicas {
		if id.Server(r.Server) == server {
			return true
		}
	}
	return false
}

// save stores c, and keeps its file's attributes and the queue of unsealed
// chunks in step with it. also makes further changes in the same transaction.
func (s *Service) save(ctx context.Context, c *Chunk, also ...func(*record.Tx)) error {
	return s.DB.Run(ctx, func(tx *record.Tx) error {
		n, err := tx.Inode(c.Ino)
		if err != nil {
			return err
		}
		put(tx, n, c.Place, tx.Chunk(c.Place), c.ChunkRecord)
		for _, change := range also {
			change(tx)
		}
		c.Attr = n.Attr
		return nil
	})
}

// put replaces the record before with after; either may be nil.
func put(tx *record.Tx, n *record.Inode, at record.Place, before, after *pb.ChunkRecord) {
	if after == nil {
		tx.Delete(at.Under(record.Chunks))
		// If the store is an old one, a file without a name may have been given one since.
		garbage := &pb.GarbageRecord{Digest: before.Digest}
		if n.NeverNamed {
			garbage.Digest = 0
		}
		for _, server := range holders(before) {
			tx.Put(record.GarbageKey(server, id.ChunkOf(before.Id)), garbage)
		}
	} else {
		tx.Put(at.Under(record.Chunks), after)
	}
	if n.Attr.Cloud != 0 && !sameContent(before, after) {
		tx.NoteChunk(n, at.Index)
	}
	if after == nil && tx.Journal(n).GetReadOnly() {
		tx.PutCopy(id.Cloud(n.Attr.Cloud), at, nil) // elsewhere the next run does this
	}
	switch was, is := before != nil && !before.Sealed, after != nil && !after.Sealed; {
	case is && !was:
		tx.Mark(at.Under(record.Unsealed))
	case was && !is:
		tx.Delete(at.Under(record.Unsealed))
	}
	if after.GetBlocks() != before.GetBlocks() {
		n.Attr.Blocks += int64(after.GetBlocks()) - int64(before.GetBlocks())
		n.Changed()
	}
	if after.GetLength() != before.GetLength() {
		n.Attr.DataVersion++
		n.Changed()
	}
}

// holders returns every server that may have a file for the chunk.
func holders(c *pb.ChunkRecord) (servers []id.Server) {
	for _, r := range c.Replicas {
		servers = append(servers, id.Server(r.Server))
	}
	for _, server := range c.Leftovers {
		servers = append(servers, id.Server(server))
	}
	return servers
}

func errDown(s fleet.Server) error {
	return fault.Of(fault.Again, "gfsd %q, which holds the data, is down", s.Name)
}

// transient turns a server's failure into a reason to ask gfmd again.
func transient(err error) error {
	if kind := fault.KindOf(err); kind == fault.Unreachable || kind == fault.Stale {
		return fault.Of(fault.Again, "%v", err)
	}
	return err
}

// together is how many calls or commits run at once, so that they share syncs.
const together = 32

func inParallel[T any](items []T, do func(T) error) error {
	if len(items) == 1 {
		return do(items[0])
	}
	var group errgroup.Group
	group.SetLimit(together)
	for _, item := range items {
		group.Go(func() error { return do(item) })
	}
	return group.Wait()
}
