package cloud

import (
	"context"
	"fmt"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// adopt takes what a directory held before into its new tree. It is the only walk
// of a tree: it works through a queue of directories, which is in the store.
func (t *tree) adopt(ctx context.Context) error {
	queue := record.Under(record.Adopting, t.id)
	for {
		page, err := t.db.Scan(ctx, queue, record.End(queue), together)
		if err != nil {
			return err
		}
		if len(page) == 0 {
			break
		}
		if err := inParallel(ctx, together, page, t.adoptDirectory); err != nil {
			return err
		}
	}
	// A grant from before does not tell a gfsd that its writes are the tree's.
	if err := t.Layouts.AwaitLocks(ctx); err != nil {
		return err
	}
	if err := t.fleet.Revoke(ctx); err != nil {
		return err
	}
	return t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.State = pb.CloudState_CLOUD_STATE_SYNCING })
}

func (t *tree) adoptDirectory(ctx context.Context, queued kv.Pair) error {
	err := t.db.Each(ctx, record.Listing(record.Number[id.Ino](queued.Key, 1)), func(page []kv.Pair) error {
		defer t.done.Add(uint64(len(page)))
		return inParallel(ctx, together, page, func(ctx context.Context, pair kv.Pair) error {
			return t.db.Run(ctx, func(tx *record.Tx) error { return t.adoptEntry(tx, record.Key(pair.Key)) })
		})
	})
	if err != nil {
		return err
	}
	return t.db.Run(ctx, func(tx *record.Tx) error { tx.Delete(record.Key(queued.Key)); return nil })
}

func (t *tree) adoptEntry(tx *record.Tx, key record.Key) error {
	entry := new(pb.EntryRecord)
	if !tx.Get(key, entry) {
		return nil
	}
	n, err := tx.Inode(id.Ino(entry.Ino))
	switch {
	case err != nil || tx.Cloud(n) == t.id:
		return err
	case tx.Cloud(n) != 0:
		return fmt.Errorf("%q is in another cloud tree too; remove its name from one", tx.Path(n.Ino()))
	case t.inBucket(n.Ino()) >= archive.MaxInode:
		return fmt.Errorf("%q has an inode number from an attached tree; replace it with a copy", tx.Path(n.Ino()))
	}
	tx.Enter(n, t.id)
	return nil
}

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
	for _, prefix := range []record.Key{record.Adopting, record.Changes, record.Copies, record.CloudLog, record.Clouds} {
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
