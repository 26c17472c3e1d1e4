package stores_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

func warnsOf(t *testing.T, w *sharedkv.Writer, what string) {
	t.Helper()
	tc.Eventually(t, "a warning says "+what, func() bool { return strings.Contains(strings.Join(w.Health().Warnings, "\n"), what) })
}

// The commit is in the primary and shows there, but the standby never gets it.
func TestACommitThatMissesThePromotedStandbyIsMadeAgain(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Synchronous})
	url := pg.NewStore()
	w, watcher := newProcess(t, url).lead(forever, forever), newProcess(t, url)
	tc.Check(t, set(w, "k", "before"))
	view := tc.Must(w.View(t.Context()))(t)
	defer view.Close()
	pg.Standby.Kill()
	done := make(chan error, 1)
	go func() { done <- set(w, "k", "after") }()
	// PostgreSQL calls a commit whose wait is cancelled a success.
	for range 3 {
		tc.Eventually(t, "a commit waits for the standby", func() bool {
			return pg.Primary.Exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") > 0 || len(done) > 0
		})
	}
	if value, _, err := watcher.site.Peek(t.Context(), []byte("k")); string(value) != "after" || len(done) > 0 {
		t.Fatalf("the primary has %q, %v; %d commits were acknowledged without the standby", value, err, len(done))
	}
	pg.Primary.Kill()
	pg.Standby.Start()
	pg.Standby.Promote()
	tc.Check(t, <-done)
	holds(t, w, "k", "after")
	if _, _, err := view.Get(t.Context(), []byte("k")); err == nil || !strings.Contains(err.Error(), "was lost") {
		t.Errorf("a view of the old primary: %v", err)
	}

	// The old primary comes back, and is first in the URL.
	tc.Check(t, set(w, "k", "latest"))
	pg.Primary.Start()
	pg.Standby.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'furrow'")
	holds(t, w, "k", "latest")
	if tc.Check(t, set(w, "k", "last")); w.Host() != pg.Standby.Address {
		t.Errorf("the writer is on %s", w.Host())
	}
}

func TestCommitsThatAnAsynchronousStandbyLacksAreNoticed(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Asynchronous})
	p := newProcess(t, pg.NewStore())
	w := p.lead(forever, forever)
	warnsOf(t, w, "no standby of PostgreSQL is synchronous")
	tc.Check(t, set(w, "k", "kept"))
	tc.Eventually(t, "the standby has caught up", func() bool {
		return pg.Primary.Exec("SELECT FROM pg_stat_replication WHERE flush_lsn >= pg_current_wal_flush_lsn()") == 1
	})
	pg.Standby.Kill()
	tc.Check(t, set(w, "k", "lost"))
	pg.Primary.Kill()
	pg.Standby.Start()
	pg.Standby.Promote()
	read := make(chan error)
	go func() {
		_, _, err := w.Get(t.Context(), []byte("k"))
		read <- err
	}()
	time.Sleep(lease)
	is(t, "the next commit", set(w, "other", "v"), sharedkv.ErrWentBack)
	is(t, "a read", <-read, sharedkv.ErrWentBack)
	tc.Check(t, w.Close())
	if w = p.lead(lease, forever); w.Loss.IsZero() {
		t.Error("the next tenure does not know of the loss")
	}
	holds(t, w, "k", "kept")
	holds(t, w, "other", "")
}

func TestViewsOfPostgresAreBoundedAndHoldUpNothing(t *testing.T) {
	t.Parallel()
	w := newProcess(t, teststore.StartPostgres(t, teststore.PostgresOptions{}).NewStore()).lead(lease, forever)
	var views []kv.View
	view, err := w.View(t.Context())
	for ; err == nil; view, err = w.View(t.Context()) {
		views = append(views, view)
	}
	if len(views) != 16 || !strings.Contains(err.Error(), "are open already") {
		t.Fatalf("after %d views: %v", len(views), err)
	}
	tc.Check(t, errors.Join(set(w, "k", "v"), views[0].Close(), views[0].Close()))
	holds(t, views[1], "k", "")
	holds(t, tc.Must(w.View(t.Context()))(t), "k", "v")
}
