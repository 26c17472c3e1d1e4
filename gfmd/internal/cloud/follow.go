package cloud

import (
	"context"
	"errors"
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// follow brings an attached tree to the latest run, by the differences from the
// one that it has. If that one has been collected, it compares the whole tree.
func (t *tree) follow(ctx context.Context, line *pb.CloudRun) error {
	a := t.archive()
	latest, err := a.Run(ctx, 0)
	if err != nil {
		return err
	}
	for r := t.record(); r.Run.GetNumber() != latest.Number || r.Next != nil; r = t.record() {
		if r.Run.GetNumber() > latest.Number {
			return fmt.Errorf("%v ends at run %d, but this tree has run %d: has the prefix been emptied?", a, latest.Number, r.Run.Number)
		}
		// Differences that were half applied are applied again first.
		next := r.Next
		if next == nil || r.Run == nil {
			next = latest
		}
		if err := t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.Next = next }); err != nil {
			return err
		}
		m := &mirror{tree: t, archive: a, from: r.Run.GetRoot(), to: next}
		if err := m.apply(ctx); errors.Is(err, archive.ErrPageLost) && r.Run != nil {
			next = nil
		} else if err != nil {
			return err
		}
		if err := t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.Run, r.Next = next, nil }); err != nil {
			return err
		}
		line.Number, line.Inodes = next.GetNumber(), line.Inodes+t.done.Load()
	}
	if line.Outcome = pb.CloudRun_OUTCOME_IDLE; line.Number != 0 {
		line.Outcome, line.Delay = pb.CloudRun_OUTCOME_DONE, int64(since(line.Started))
	}
	return nil
}

// restore reads the run that the tree took over with, and then lets writers in.
func (t *tree) restore(ctx context.Context) error {
	m := &mirror{tree: t, archive: t.archive(), to: t.record().Run, owned: true}
	if err := m.apply(ctx); err != nil {
		return err
	}
	// Inodes without names are freed in a tree that is journalled, so that they
	// leave the bucket too. Nobody can give them one meanwhile.
	var nameless []record.Key
	err := m.eachLocal(ctx, record.InodeKey, func(pair kv.Pair) error {
		n := new(pb.InodeRecord)
		err := record.Parse(pair, n)
		if err == nil && len(n.Parents) == 0 && len(nameless) < maxNameless {
			nameless = append(nameless, record.Key(pair.Key))
		}
		return err
	})
	if err != nil {
		return err
	}
	err = t.edit(ctx, func(tx *record.Tx, r *pb.CloudRecord) {
		r.State = pb.CloudState_CLOUD_STATE_SYNCING
		t.editJournal(tx, func(j *pb.JournalRecord) { j.ReadOnly = false })
	})
	if err != nil {
		return err
	}
	return inParallel(ctx, together, nameless, func(ctx context.Context, key record.Key) error { return m.drop(ctx, number[id.Ino](key[1:])) })
}

// maxNameless bounds the inodes that a restore frees. Any more only take room.
const maxNameless = 1 << 20
