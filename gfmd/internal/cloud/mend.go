package cloud

import (
	"context"
	"errors"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// patrolLeaves is how many leaves of the latest run are read back after each run.
// Runs share most pages unread, so nothing else would find one that is lost.
const patrolLeaves = 8

// syncAndMend makes a run. If the bucket turns out to have lost a page, it makes
// another, with all pages new.
func (t *tree) syncAndMend(ctx context.Context, line *pb.CloudRun) error {
	err := t.sync(ctx, line)
	// Writers are waiting for a run that makes space.
	if err == nil && line.Cause != pb.CloudRun_CAUSE_SPACE {
		t.patrolled, err = t.archive().Patrol(ctx, t.record().Run.GetRoot(), t.patrolled, patrolLeaves)
	}
	if !errors.Is(err, archive.ErrPageLost) {
		return err
	}
	t.log.Error("the bucket has lost or damaged a page, so all are written anew; earlier runs may be unreadable", "bucket", t.archive().String(), "error", err)
	if err := t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.Rebuild = true }); err != nil {
		return err
	}
	line.Outcome, line.Number = pb.CloudRun_OUTCOME_UNSPECIFIED, 0
	return t.sync(ctx, line)
}

func (t *tree) mendManifest(ctx context.Context, a *archive.Archive) error {
	r := t.record()
	if r.Run == nil {
		return nil
	}
	mended, err := a.Mend(ctx, r.Owner, r.Run)
	if mended {
		t.log.Error("the bucket had lost or damaged the latest manifest, which has been written again", "bucket", a.String(), "run", r.Run.Number)
	}
	return err
}

// everything visits all that the tree holds. It reads every inode of the cluster,
// as files without names are found in no other way.
func (r *run) everything(ctx context.Context, visit visitor) error {
	return each(ctx, r.view, record.Inodes, func(_ record.Key, n *pb.InodeRecord) error {
		if id.Cloud(n.Attr.GetCloud()) != r.id {
			return nil
		}
		f := file{ino: id.Ino(n.Attr.Ino), InodeRecord: n, whole: true}
		if err := visit.inode(f); err != nil {
			return err
		}
		return r.changed(ctx, f, record.Whole, "", visit)
	})
}
