package cloud

import (
	"context"
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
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
