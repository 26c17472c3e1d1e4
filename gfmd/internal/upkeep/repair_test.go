package upkeep

import (
	"log/slog"
	"testing"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv/pebblekv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

func TestTroubleThatCameAndWentCallsForAnotherPass(t *testing.T) {
	check := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	store, err := pebblekv.Open(t.TempDir(), nil, slog.Default())
	check(err)
	defer store.Close()
	db, timers := record.DB{DB: txn.New(store, 1<<20)}, timing.Cluster{ServerLease: time.Millisecond, RepairAfter: time.Hour}
	check(db.Run(t.Context(), func(tx *record.Tx) error {
		tx.Put(record.Under(record.Servers, uint32(1)), &pb.ServerRecord{Id: 1})
		return nil
	}))
	k := new(Keeper)
	k.fleet, err = fleet.Load(t.Context(), db, &pb.ClusterRecord{CredentialKeys: auth.NewKeys()}, timers, slog.Default())
	check(err)
	defer k.fleet.Close()
	settled := func() string {
		time.Sleep(2 * timers.ServerLease)
		return k.situation()
	}
	before := settled()
	if settled() != before {
		t.Error("the situation changes by itself")
	}
	if k.fleet.Blame(1); settled() == before {
		t.Error("a pass that found the server blamed would not be repeated")
	}
}

func TestAttemptsLastWhileSurveysFindTheirChunks(t *testing.T) {
	chunk := id.NewChunk(1, 1)
	a, c := attempts{latest: map[id.Chunk]*attempt{}}, &layout.Chunk{ChunkRecord: &pb.ChunkRecord{Id: chunk[:]}}
	a.note(c, "s0 is down")
	a.sweep()
	a.keep(c)
	if a.sweep(); a.isNew(c, "s0 is down") || !a.isNew(c, "s0 is back") {
		t.Error("the attempt is not remembered as it was")
	}
	if a.sweep(); len(a.latest) > 0 {
		t.Error("a chunk that has gone is remembered")
	}
}
