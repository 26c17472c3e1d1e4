package stores_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/furrowfs/furrow/internal/kv"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
	"github.com/furrowfs/furrow/internal/timing"
)

func TestEtcdIsCompactedAroundViewsAndWarnsOfItsQuota(t *testing.T) {
	t.Parallel()
	const quota = 32 << 20
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{Flags: []string{"--quota-backend-bytes", fmt.Sprint(quota)}})
	w, neighbour := newProcess(t, etcd.NewStore()).lead(forever, forever), newProcess(t, etcd.NewStore()).lead(forever, forever)
	churn := make([]kv.Change, kv.MaxChanges)
	for i := range churn {
		churn[i].Pair = kv.Pair{Key: fmt.Append(nil, i), Value: make([]byte, quota/200/len(churn))}
	}
	// compacted writes enough for a compaction to be due in both stores, until a revision is gone.
	compacted := func(revision int64) {
		tc.Eventually(t, "the history is compacted", func() bool {
			_, err := etcd.Client.Get(t.Context(), "any", clientv3.WithRev(revision))
			if err == nil {
				for range 5 {
					tc.Check(t, errors.Join(w.Commit(t.Context(), churn), neighbour.Commit(t.Context(), churn)))
				}
				time.Sleep(timing.StoreCheck)
			}
			return errors.Is(err, rpctypes.ErrCompacted)
		})
	}
	now := func() int64 { return tc.Must(etcd.Client.Get(t.Context(), "any"))(t).Header.Revision }

	before := now()
	tc.Check(t, set(w, "k", "old"))
	view := tc.Must(w.View(t.Context()))(t)
	tc.Check(t, set(w, "k", "new"))
	compacted(before)
	holds(t, view, "k", "old")
	tc.Check(t, view.Close())
	compacted(now())
	if h := w.Health(); h.Quota != quota || h.Full || len(h.Warnings) > 0 || !strings.HasPrefix(h.Engine, "etcd 3") {
		t.Fatalf("the health is %+v", h)
	}

	view = tc.Must(w.View(t.Context()))(t)
	defer view.Close()
	etcd.FillTo(quota * 62 / 100)
	warnsOf(t, w, "of its quota of 32")
	holds(t, view, "k", "new")
	// What a compaction frees is written again.
	tc.Eventually(t, "the store is full", func() bool { etcd.FillTo(quota * 86 / 100); return w.Health().Full })
	tc.Eventually(t, "the view has been given up", func() bool {
		_, _, err := view.Get(t.Context(), []byte("k"))
		return err != nil && strings.Contains(err.Error(), "compacted away")
	})
	tc.Check(t, set(w, "k", "still writable"))
}

func TestEtcdLosingAMemberIsAPause(t *testing.T) {
	t.Parallel()
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{Members: 3})
	w := newProcess(t, etcd.NewStore()).lead(lease, forever)
	tc.Check(t, set(w, "k", "first"))
	view := tc.Must(w.View(t.Context()))(t)
	defer view.Close()
	inUse := etcd.Members[slices.Index(etcd.Addresses, w.Host())]
	inUse.Signal(syscall.SIGSTOP)
	tc.Check(t, set(w, "k", "second"))
	holds(t, view, "k", "first")
	inUse.Signal(syscall.SIGCONT)
	etcd.Leader().Kill()
	tc.Check(t, set(w, "k", "third"))
	holds(t, w, "k", "third")
	holds(t, view, "k", "first")
}

func TestAUserWithItsPrefixAloneIsEnoughAndLogsInAgain(t *testing.T) {
	t.Parallel()
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{Password: "hush", Flags: []string{"--quota-backend-bytes", "100000000"}})
	w := newProcess(t, strings.Replace(etcd.NewStore(), "://", "://furrow:hush@", 1)).lead(forever, forever)
	// The second check tells how the first compaction went.
	time.Sleep(timing.StoreCheck * 3 / 2)
	tc.Eventually(t, "the store has been checked", func() bool { return w.Health().Quota == 100000000 && len(w.Health().Warnings) == 0 })
	for _, value := range []string{"first", "second"} {
		tc.Check(t, set(w, "k", value))
		etcd.Members[0].Kill()
		etcd.Members[0].Launch()
		holds(t, w, "k", value)
	}
}
