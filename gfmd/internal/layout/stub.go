package layout

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// maxUses bounds the chunks whose last use is remembered.
const maxUses = 1 << 18

var errArriving = fault.Of(fault.Again, "the file is being brought up to date from the bucket")

// IsStub reports whether a chunk's data is only in the bucket.
func IsStub(c *pb.ChunkRecord) bool { return c != nil && len(c.Replicas) == 0 }

// sameContent reports whether a change to a record is about its copies alone.
func sameContent(a, b *pb.ChunkRecord) bool {
	return a != nil && b != nil && bytes.Equal(a.Id, b.Id) && a.Sealed == b.Sealed && a.Length == b.Length &&
		a.Cuts == b.Cuts && a.Losses == b.Losses && (a.Trim == nil) == (b.Trim == nil)
}

// isStranded reports whether every copy of a chunk of a cloud tree is
// damaged, or on a server that has lost its lease.
func (s *Service) isStranded(c *Chunk, f *pb.Failure) bool {
	if c.Attr.Cloud == 0 || c.ChunkRecord == nil || IsStub(c.ChunkRecord) {
		return false
	}
	reported := len(c.Replicas) == 1 && f.GetFault() == fault.Damaged && f.Epoch == c.Epoch && bytes.Equal(f.Chunk, c.Id)
	return c.Damaged || reported || !slices.ContainsFunc(s.Servers(c, 0), func(server fleet.Server) bool { return server.Lapsed == 0 })
}

// replicate gives a chunk the copies that its policy asks for, as far as there is
// room. A recall brings back only one, which will not do once the chunk changes.
func (s *Service) replicate(ctx context.Context, c *Chunk) error {
	wish := fleet.Wish{Count: int(c.Policy.Replicas) - len(c.Replicas), Bytes: c.roomToRecall(true), Beside: s.Servers(c, 0)}
	for _, server := range s.Fleet.Place(wish) {
		if err := s.settle(ctx, c, Plan{Add: server.ID()}); err != nil {
			return err
		}
	}
	return nil
}

// stubs is what the service keeps in memory for cloud trees.
type stubs struct {
	spared spared
	freed  atomic.Int64

	uses *lru.Cache[record.Place, int64]
	// updates holds an *atomic.Uint64 for each id.Cloud.
	updates sync.Map

	mu      sync.Mutex
	recalls map[id.Chunk]*recall
	closed  bool
	running sync.WaitGroup
}

func (s *stubs) init() {
	s.uses, _ = lru.New[record.Place, int64](maxUses) // fails only for a size below one
	s.recalls, s.spared.sets = map[id.Chunk]*recall{}, map[*Spared]bool{}
}

// Shortage is a client's want of space.
type Shortage struct {
	// Bytes is the room that it needs on one server, if that is known.
	Bytes int64
	// Freed is what Service.Freed returned before the room was looked for.
	Freed int64
}

// Freed returns how many bytes have been released to buckets.
func (s *Service) Freed() int64 { return s.stubs.freed.Load() }

// use notes a grant. As grants expire, a chunk that stays in use is noted again.
// For one that is being written, the file's time will do.
func (s *Service) use(c *Chunk) {
	if c.Attr.Cloud != 0 && c.Sealed {
		s.stubs.uses.Add(c.Place, time.Now().UnixNano())
	}
}

// LastUse returns when a chunk of a cloud tree was last granted; zero if that is not known.
func (s *Service) LastUse(at record.Place) int64 {
	used, _ := s.stubs.uses.Peek(at)
	return used
}

func (s *Service) countUpdate(n *record.Inode, q *pb.PublishRequest) {
	if n.Attr.Cloud != 0 && q.Mtime != nil {
		s.Updates(id.Cloud(n.Attr.Cloud)).Add(1)
	}
}

// Updates returns the count of the times that writes to a cloud tree were published.
func (s *Service) Updates(cloud id.Cloud) *atomic.Uint64 {
	count, ok := s.stubs.updates.Load(cloud)
	if !ok {
		count, _ = s.stubs.updates.LoadOrStore(cloud, new(atomic.Uint64))
	}
	return count.(*atomic.Uint64)
}
