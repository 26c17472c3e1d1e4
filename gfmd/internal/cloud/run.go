package cloud

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
)

// snapshotAttempts is how often a run takes its snapshot before it gives up on
// getting one that has all that it needs.
const snapshotAttempts = 6

// run is one attempt to put a tree's changes in the bucket.
type run struct {
	*tree
	snapshot *snapshot
	view     view
	spared   *layout.Spared
	archive  *archive.Archive
	line     *pb.CloudRun
	// number is what it will have in the bucket. Attempts that fail use no number up.
	number uint64
}

// sync makes a run, in the paper's three steps.
func (t *tree) sync(ctx context.Context, line *pb.CloudRun) error {
	a := t.archive()
	err := a.Owns(ctx, t.record().Owner)
	if err == nil {
		err = t.mendManifest(ctx, a)
	}
	if err == nil && t.record().Next != nil {
		err = t.commit(ctx, a, line)
	}
	if err != nil {
		return err
	}
	changed, err := t.turnJournal(ctx)
	if err == nil && changed {
		r := &run{tree: t, archive: a, line: line, number: t.record().Run.GetNumber() + 1}
		err = r.copy(ctx)
	}
	if err != nil {
		return err
	}
	if line.Outcome = pb.CloudRun_OUTCOME_IDLE; line.Number != 0 {
		line.Outcome, line.Delay = pb.CloudRun_OUTCOME_DONE, int64(since(line.Started))
	}
	if changed {
		if err := t.clearJournal(ctx); err != nil {
			return err
		}
	}
	return t.collect(ctx, a)
}

// turnJournal reports whether anything has changed. If so, it starts a new epoch,
// unless the one before is still to be cleared.
func (t *tree) turnJournal(ctx context.Context) (changed bool, err error) {
	epoch := t.record().Epoch
	first, err := t.db.Scan(ctx, record.Epoch(t.id, epoch), record.Epoch(t.id, epoch+2), 1)
	if err != nil || len(first) == 0 && t.record().CopyingSince == 0 && !t.record().Rebuild {
		return false, err
	}
	return true, t.edit(ctx, func(tx *record.Tx, r *pb.CloudRecord) {
		t.editJournal(tx, func(j *pb.JournalRecord) {
			r.CopyingSince, j.Since, j.Epoch = cmp.Or(r.CopyingSince, j.Since), 0, epoch+1
		})
	})
}

// clearJournal forgets the epoch that ended before the snapshot. What came in
// between is looked at again by the next run.
func (t *tree) clearJournal(ctx context.Context) error {
	if err := t.purge(ctx, record.Epoch(t.id, t.record().Epoch)); err != nil {
		return err
	}
	return t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.Epoch, r.CopyingSince = r.Epoch+1, 0 })
}

// copy uploads the data under a snapshot, and then, with that released, the manifest.
func (r *run) copy(ctx context.Context) error {
	r.spared = r.Layouts.Spare()
	defer r.spared.Close()
	plan, err := r.begin(ctx)
	if err != nil {
		return err
	}
	defer r.view.Close()
	r.spared.Complete()
	began := time.Now()
	err = r.upload(ctx, plan)
	r.line.Upload = int64(time.Since(began))
	r.endSnapshot()
	if r.spared.Close(); err != nil {
		return err
	}
	next, err := r.manifest(ctx)
	if err != nil || next == nil {
		return err
	}
	// Once it may be in the bucket, no other manifest can have this number.
	if err := r.edit(ctx, func(_ *record.Tx, stored *pb.CloudRecord) { stored.Next = next }); err != nil {
		return err
	}
	return r.commit(ctx, r.archive, r.line)
}

func (r *run) endSnapshot() {
	r.line.DelayedWrites += r.snapshot.release()
	r.line.Snapshot += int64(time.Since(r.snapshot.taken))
}

// begin returns with a snapshot that has all that the run needs.
func (r *run) begin(ctx context.Context) (p *plan, err error) {
	for attempt := range snapshotAttempts {
		if r.snapshot, err = r.snap(ctx, firstHold<<attempt); err != nil {
			return nil, err
		}
		r.view, r.line.Stall = r.snapshot.view, max(r.line.Stall, int64(r.snapshot.stall))
		if p, err = r.plan(ctx); err == nil {
			return p, nil
		}
		r.endSnapshot()
		r.view.Close()
		if kind := fault.KindOf(err); kind != fault.Again && kind != fault.Unreachable {
			return nil, err
		}
		if failure := inParallel(ctx, together, p.unready, r.Layouts.Recover); failure != nil {
			return nil, errors.Join(err, failure)
		}
	}
	return nil, err
}

// commit puts the manifest that is on record in the bucket.
func (t *tree) commit(ctx context.Context, a *archive.Archive, line *pb.CloudRun) error {
	next := t.record().Next
	err := a.Commit(ctx, t.record().Owner, next)
	if err == nil {
		err = t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) {
			if r.Run, r.Next = next, nil; r.Rebuild {
				// The runs before cannot be compared, so they go as an earlier owner's do.
				r.Rebuild, r.Inherited, r.Swept, r.Dropped = false, next.Number, next.Number, nil
			}
		})
	}
	if err == nil {
		line.Number = next.Number
	}
	return err
}
