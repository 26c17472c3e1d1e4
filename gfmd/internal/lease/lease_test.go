package lease

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv/pebblekv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

func TestGraceEndsAlthoughClearingTakesLong(t *testing.T) {
	const absent id.Client = 1
	log := slog.New(slog.DiscardHandler)
	store, err := pebblekv.Open("meta", vfs.NewMem(), log)
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	ctx, cancel := context.WithTimeout(t.Context(), timing.Deadline)
	defer cancel()
	db := record.DB{DB: txn.New(store, 1<<20)}
	if err := db.Run(ctx, func(tx *record.Tx) error {
		tx.Put(record.Under(record.Leases, absent), &pb.LeaseRecord{Id: 1})
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	timers := timing.Cluster{ServerLease: time.Millisecond, ClientLease: 10 * time.Millisecond}
	table, err := Load(ctx, db, nil, timers, func(context.Context) error { return nil }, log)
	if err != nil {
		t.Fatal(err)
	}
	resumed := false
	table.Deserted = func(limited context.Context, _ []id.Ino, unknown bool) []id.Ino {
		if table.Present(absent) {
			<-limited.Done()
			return nil
		}
		resumed = unknown && limited.Err() == nil && !table.IsOpen(id.Root)
		cancel()
		return nil
	}
	if table.Expire(ctx); !resumed {
		t.Error("the search for tails did not go on after the grace period")
	}
}
