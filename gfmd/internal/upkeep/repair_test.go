package upkeep

import (
	"log/slog"
	"testing"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/auth"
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
