package layout

import (
	"context"
	"errors"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// SealNow seals the chunks of a cloud tree, or of all if cloud is zero, even in
// files that are open for writing: a writer opens its chunk again. If urgent, it
// also seals those with writes that are not yet published.
func (s *Service) SealNow(ctx context.Context, cloud id.Cloud, urgent bool) error {
	how := sealing{urgent: urgent, kept: func(id.Ino) bool { return false }, due: func(pair kv.Pair) (inside bool) {
		_ = s.DB.Run(ctx, func(tx *record.Tx) error { // on a failure it stays as it is
			n := tx.PeekInode(record.PlaceOf(pair.Key).Ino)
			inside = n != nil && tx.Cloud(n) != 0 && (cloud == 0 || tx.Cloud(n) == cloud)
			return nil
		})
		return inside
	}}
	// The first pass only settles the chunks whose copies differ.
	if err := s.sealQueued(ctx, how); err != nil {
		return err
	}
	return s.sealQueued(ctx, how)
}

// Release makes a chunk a stub, if may agrees to that in the same transaction.
// It holds the file's lock, under which alone a chunk is opened for writing: a
// write either comes first and has a new generation, or finds the stub.
func (s *Service) Release(ctx context.Context, at record.Place, may func(*record.Tx) bool) (released bool, err error) {
	var freed int64
	err = s.Locked(ctx, at.Ino, func(n *record.Inode) error {
		return s.DB.Run(ctx, func(tx *record.Tx) error {
			c, stored := &Chunk{Place: at, ChunkRecord: tx.Chunk(at)}, tx.Copy(id.Cloud(n.Attr.Cloud), at)
			if released = record.IsCopyOf(stored, c.ChunkRecord) && !IsStub(c.ChunkRecord) && may(tx); released {
				freed = int64(len(c.Replicas)) * int64(c.Blocks+1) * sums.BlockSize
				discard(tx, c, holders(c.ChunkRecord))
				c.Replicas, c.Leftovers, c.Damaged, c.Epoch = nil, nil, false, c.Epoch+1
				if content := stored.Content; stored.Fixed && content.Cut != nil {
					// The cut may have been carried out here, but has not been in the bucket.
					c.Sealed, c.Settling, c.Digest, c.Trim = true, false, content.Digest, content.Cut
					tx.Delete(at.Under(record.Unsealed))
				}
				tx.Put(at.Under(record.Chunks), c.ChunkRecord)
			}
			return nil
		})
	})
	if released = released && err == nil; released {
		s.stubs.freed.Add(freed)
	}
	return released, err
}

// Current reports whether a replica on a server that is up has every write that was acknowledged.
func Current(c *pb.ChunkRecord, r *pb.Replica, s fleet.Server) bool {
	return c.Sealed || !inDoubt(r, s)
}

// Recover finishes a file's truncate, and brings the copies of one of its chunks in order after a crash.
func (s *Service) Recover(ctx context.Context, at record.Place) error {
	err := s.Locked(ctx, at.Ino, func(*record.Inode) error {
		_, err := s.recovered(ctx, at)
		return err
	})
	if err == syscall.ESTALE { //nolint:errorlint // never wrapped
		return nil
	}
	return err
}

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
