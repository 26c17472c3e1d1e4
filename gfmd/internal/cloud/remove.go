package cloud

import (
	"context"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// Remove unties a tree. Its files stay, and so does all that is in the bucket.
func (s *Service) Remove(ctx context.Context, q *pb.CloudRemoveRequest) (*pb.Empty, error) {
	s.adding.Lock()
	defer s.adding.Unlock()
	t, err := s.treeOf(ctx, id.Ino(q.Ino))
	if err != nil {
		return nil, err
	}
	if top := t.record().Top; top != q.Ino {
		return nil, fault.New(syscall.EINVAL, "it is not the top of its cloud tree, which is %q", s.path(ctx, id.Ino(top)))
	}
	check := func() error {
		if q.Abandon || t.record().State == pb.CloudState_CLOUD_STATE_REMOVING {
			return nil
		}
		return t.withoutStubs(s.ctx)
	}
	if err := check(); err != nil {
		return nil, err
	}
	t.cancel()
	select {
	case <-t.ended:
	case <-s.ctx.Done():
		return nil, s.ctx.Err()
	}
	// From here on no chunk is released, so a tree without stubs stays so.
	ctx = s.ctx
	if err = t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.Leaving = true }); err == nil {
		err = check()
	}
	if err == nil {
		err = t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.State = pb.CloudState_CLOUD_STATE_REMOVING })
	}
	if err != nil {
		s.spawn(s.enter(t.id, t.record()).work)
		return nil, err
	}
	return &pb.Empty{}, t.erase(ctx)
}

func (t *tree) withoutStubs(ctx context.Context) error {
	if r := t.record(); r.State == pb.CloudState_CLOUD_STATE_RESTORING || r.Owner == nil && r.Next != nil {
		return fault.New(syscall.EBUSY, "the tree has not been read from the bucket in full; let furrow cloud sync finish that, or give --abandon")
	}
	return t.db.Each(ctx, record.Under(record.Copies, t.id), func(page []kv.Pair) error {
		return t.db.Run(ctx, func(tx *record.Tx) error {
			for _, pair := range page {
				at, c := record.PlaceOf(pair.Key[8:]), new(pb.ChunkRecord)
				if tx.Peek(at.Under(record.Chunks), c) && layout.IsStub(c) {
					return fault.New(syscall.EBUSY, "%q has data that is only in the bucket; run furrow cloud recall first, or give --abandon to lose it here", tx.Path(at.Ino))
				}
			}
			return nil
		})
	})
}

// erase deletes a tree's records. Its inodes keep its number, which then means nothing.
func (t *tree) erase(ctx context.Context) error {
	err := t.db.Run(ctx, func(tx *record.Tx) error { tx.Delete(record.Under(record.Journals, t.id)); return nil })
	if err == nil {
		err = t.forgetCopies(ctx)
	}
	for _, prefix := range []record.Key{record.Adopting, record.Changes, record.CloudLog, record.Clouds} {
		if err == nil {
			err = t.purge(ctx, record.Under(prefix, t.id))
		}
	}
	if err != nil {
		return err
	}
	t.leave(t)
	if owner := t.record().Owner; owner != nil && !t.Untried(owner.Since) {
		// If another has the prefix, this number is taken.
		if err := t.archive().Claim(ctx, &pb.BucketOwner{Number: owner.Number + 1, Cluster: t.Cluster}); err != nil && ctx.Err() == nil {
			t.log.Warn("the prefix was not marked as free", "error", err)
		}
	}
	return nil
}

// forgetCopies also takes the chunks off the queue of those to release, which all trees share.
func (t *tree) forgetCopies(ctx context.Context) error {
	return t.inBatches(ctx, record.Under(record.Copies, t.id), copiesAtOnce, func(tx *record.Tx, key []byte) {
		tx.PutCopy(t.id, record.PlaceOf(key[8:]), nil)
	})
}
