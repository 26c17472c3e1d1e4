package cloud

import (
	"context"
	"errors"
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/pb"
)

// collect deletes what no kept run needs. Stubs need no more than the latest
// run does. Each step is on record before the next, and may be repeated.
func (t *tree) collect(ctx context.Context, a *archive.Archive) error {
	for {
		r := t.record()
		var step func(context.Context, *archive.Archive, *pb.CloudRecord) (note func(*pb.CloudRecord), err error)
		switch oldestKept := r.Run.GetNumber() + 1 - min(uint64(r.Settings.Keep), r.Run.GetNumber()); {
		case r.Swept < r.Run.GetNumber():
			step = sweepAttempts
		case r.Dropped != nil:
			step = collectDropped
		case r.Oldest == r.Inherited:
			step = sweepInherited
		case r.Oldest >= oldestKept:
			return nil
		case r.Oldest < r.Inherited:
			step = dropInherited(min(oldestKept, r.Inherited))
		default:
			step = dropOldest
		}
		note, err := step(ctx, a, r)
		if errors.Is(err, archive.ErrNoRun) {
			// Someone else has deleted an old manifest, and with it the way to collect by differences.
			note = func(r *pb.CloudRecord) { r.Inherited, r.Swept, r.Dropped = r.Run.Number, r.Run.Number, nil }
		} else if err != nil {
			return fmt.Errorf("collect old runs: %w", err)
		}
		if err := t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { note(r) }); err != nil {
			return err
		}
	}
}

// manifestOf spares a request for the latest run.
func manifestOf(ctx context.Context, a *archive.Archive, r *pb.CloudRecord, number uint64) (*pb.BucketRun, error) {
	if number == r.Run.Number {
		return r.Run, nil
	}
	return a.Run(ctx, number)
}

func sweepAttempts(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) (func(*pb.CloudRecord), error) {
	run, err := manifestOf(ctx, a, r, r.Swept+1)
	if err == nil {
		err = a.Sweep(ctx, run)
	}
	return func(r *pb.CloudRecord) { r.Swept++ }, err
}

func dropOldest(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) (func(*pb.CloudRecord), error) {
	run, err := a.Run(ctx, r.Oldest)
	return func(r *pb.CloudRecord) { r.Dropped, r.Oldest = run, r.Oldest+1 }, err
}

func collectDropped(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) (func(*pb.CloudRecord), error) {
	// A new owner may have gone back to this very run.
	if err := a.Owns(ctx, r.Owner); err != nil {
		return nil, err
	}
	next, err := manifestOf(ctx, a, r, r.Dropped.Number+1)
	if err == nil {
		err = a.DropRun(ctx, r.Dropped.Number)
	}
	// A new owner claims before it reads a manifest. So one that has read this
	// run's shows now, and a later one does not find it.
	if err == nil {
		err = a.Owns(ctx, r.Owner)
	}
	if err == nil {
		err = a.Collect(ctx, r.Dropped, next)
	}
	return func(r *pb.CloudRecord) { r.Dropped = nil }, err
}

// dropInherited deletes the manifests of earlier owners, below a number. Their
// objects wait for sweepInherited: the tree may have gone back to any of them.
func dropInherited(below uint64) func(context.Context, *archive.Archive, *pb.CloudRecord) (func(*pb.CloudRecord), error) {
	return func(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) (func(*pb.CloudRecord), error) {
		numbers, err := a.Runs(ctx)
		if err == nil {
			err = a.Owns(ctx, r.Owner)
		}
		for i := 0; err == nil && i < len(numbers) && numbers[i] < below; i++ {
			err = a.DropRun(ctx, numbers[i])
		}
		return func(r *pb.CloudRecord) { r.Oldest = below }, err
	}
}

func sweepInherited(ctx context.Context, a *archive.Archive, r *pb.CloudRecord) (func(*pb.CloudRecord), error) {
	run, err := manifestOf(ctx, a, r, r.Inherited)
	// As in collectDropped, this comes after the manifests have gone.
	if err == nil {
		err = a.Owns(ctx, r.Owner)
	}
	if err == nil {
		err = a.SweepAll(ctx, run)
	}
	return func(r *pb.CloudRecord) { r.Inherited = 0 }, err
}
