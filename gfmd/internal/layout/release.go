package layout

import (
	"context"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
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
