// Package history lets gfmd tell that its store has been put back to an older
// state, by whatever means.
//
// Each run of gfmd has a record, whose tick rises while the store changes. gfsd and
// clients remember the latest moment that they have heard of, and show it when they
// connect. One that the store does not have is from a future that it has lost.
package history

import (
	"context"
	"sync/atomic"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// pace is how often the tick can rise.
const pace = timing.Tick / 4

// Log is the history of one store, as one run continues it.
type Log struct {
	db record.DB
	// now is durable, and is replaced, never changed.
	now atomic.Pointer[pb.Moment]
	// covered is the store's version as of now. Only Begin and Keep use it.
	covered txn.Version

	witnessed atomic.Bool
	// loaded is when the store was loaded from a dump, while it is untried; otherwise zero.
	loaded atomic.Int64
}

// Begin records a new run.
func Begin(ctx context.Context, db record.DB, run id.Run) (*Log, error) {
	l := &Log{db: db}
	l.now.Store(&pb.Moment{Run: uint64(run)})
	err := db.Run(ctx, func(tx *record.Tx) error {
		mark := new(pb.MarkRecord)
		tx.Get(record.LoadedKey, mark)
		l.loaded.Store(mark.Since)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return l, l.advance(ctx)
}

func (l *Log) advance(ctx context.Context) error {
	before, next := l.db.Version(), &pb.Moment{Run: l.Now().Run, Tick: l.Now().Tick + 1}
	err := l.db.Run(ctx, func(tx *record.Tx) error {
		counter := new(pb.CounterRecord)
		tx.Peek(record.InodesKey, counter)
		next.Time, next.Inodes = tx.Now, counter.Next
		tx.Put(record.Under(record.Runs, next.Run), next)
		return nil
	})
	if err == nil {
		l.covered = before + 1
		l.now.Store(next)
	}
	return err
}

// Keep follows the store's changes, until ctx ends.
func (l *Log) Keep(ctx context.Context) {
	timing.Every(ctx, pace, func() {
		if l.db.Version() != l.covered {
			_ = l.advance(ctx) // a failing store ends gfmd
		}
	})
}

// Now returns the moment to tell others.
func (l *Log) Now() *pb.Moment { return l.now.Load() }

// Lacks reports whether the store is older than a moment, which may be nil.
func (l *Log) Lacks(ctx context.Context, m *pb.Moment) (lacks bool, err error) {
	if m == nil {
		return false, nil
	}
	err = l.db.Run(ctx, func(tx *record.Tx) error {
		last := new(pb.Moment)
		lacks = !tx.Peek(record.Under(record.Runs, m.Run), last) || last.Tick < m.Tick
		return nil
	})
	return lacks, err
}

// Witness notes that a gfsd has shown a moment.
func (l *Log) Witness() { l.witnessed.Store(true) }

// Witnessed reports whether one has in this run.
func (l *Log) Witnessed() bool { return l.witnessed.Load() }

// Inherit notes that a gfsd of the cluster from which the store came has turned to it,
// with chunks that are newer.
func (l *Log) Inherit(ctx context.Context, servers *fleet.Fleet) error {
	if err := servers.Doubt(ctx); err != nil || l.loaded.Load() == 0 {
		return err
	}
	err := l.db.Run(ctx, func(tx *record.Tx) error { tx.Delete(record.LoadedKey); return nil })
	if err == nil {
		l.loaded.Store(0)
	}
	return err
}

// Untried reports whether the store was loaded from a dump after a time, and has not
// inherited since. It may then be a mere trial, beside a cluster that still runs.
func (l *Log) Untried(since int64) bool { return since < l.loaded.Load() }
