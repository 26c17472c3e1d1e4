package layout

import (
	"context"
	"errors"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// Mirror runs a transaction that copies from a bucket, under the lock of a file
// that need not exist yet. Unlike Locked it admits a file that is arriving, and leaves an
// overhang. It first finishes a cut, which would take what is copied.
func (s *Service) Mirror(ctx context.Context, ino id.Ino, attempt func(*record.Tx) error) error {
	return s.withLock(ctx, ino, func() error {
		if _, _, err := s.finishCut(ctx, ino); err != nil && !errors.Is(err, syscall.ESTALE) {
			return err
		}
		return s.DB.Run(ctx, func(tx *record.Tx) error {
			tx.Mirrors = true
			return attempt(tx)
		})
	})
}

// StubChanges is the most keys that PutStub changes.
const StubChanges = pb.MaxReplicas + maxLeftovers + 5

// PutStub makes a chunk a stub for content, or a hole if that is nil, within
// Mirror. A chunk that has this content already stays, with its copies. fixed
// says that the tree will never be written.
func (s *Service) PutStub(tx *record.Tx, n *record.Inode, index id.Index, content *pb.BucketChunk, fixed bool) {
	at, cloud := record.Place{Ino: n.Ino(), Index: index}, id.Cloud(n.Attr.Cloud)
	before, stored := tx.Chunk(at), tx.Copy(cloud, at)
	if record.IsCopyOf(stored, before) && proto.Equal(stored.Content, content) {
		return
	}
	if before != nil {
		put(tx, n, at, before, nil)
	}
	if content == nil {
		return
	}
	chunk := s.Fleet.NewChunk()
	c := &pb.ChunkRecord{Id: chunk[:], Epoch: 1, Generation: 1, Sealed: true, Length: content.Length, Blocks: content.Blocks, Digest: content.Digest}
	if content.Cut != nil {
		c.Trim, c.Length, c.Blocks = content.Cut, *content.Cut, min(c.Blocks, uint32(sums.Count(0, int(*content.Cut))))
	}
	put(tx, n, at, nil, c)
	tx.PutCopy(cloud, at, &pb.CopyRecord{Id: c.Id, Generation: c.Generation, Content: content, Fixed: fixed})
}
