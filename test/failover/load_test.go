package failover

import (
	"strings"
	"syscall"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

// underLoad injects the faults of gfmd, and then those of the store, with the
// timers of a production cluster. The mounts and the gfsd start before the standbys.
func underLoad(t *testing.T, store string, storeFaults func(*cluster, *workload)) {
	c := spawn(t, store, tc.Flags{Servers: 2})
	c.Run("policy", "set", "/", "replicas=2")
	w := startWorkload(t, c)
	c.addStandby()
	c.addStandby()
	spreadNews()
	for range *rounds {
		for _, fault := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP, syscall.SIGTERM} {
			w.progress()
			victim := c.active()
			t.Logf("gfmd at %s: %v", addressOf(victim), fault)
			if victim.Signal(fault); fault != syscall.SIGSTOP {
				victim.Wait()
			}
			w.progress()
			if c.active() == victim {
				t.Fatal("no other gfmd has taken over")
			}
			if victim.Running() {
				victim.Signal(syscall.SIGCONT)
			} else {
				victim.Start()
			}
			c.settle()
		}
	}
	w.progress()
	storeFaults(c, w)
	w.progress()
	c.settle()
	if warnings := strings.Join(c.status().Warnings, "\n"); strings.Contains(warnings, "lost") || strings.Contains(warnings, "aside") {
		t.Errorf("status warns: %s", warnings)
	}
	w.audit(c)
}

func TestPostgresUnderLoad(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Synchronous})
	underLoad(t, pg.NewStore(), func(c *cluster, _ *workload) {
		// The promotion comes so late that the active gfmd has started afresh.
		active := c.active()
		before := len(active.Output())
		pg.Primary.Kill()
		tc.Eventually(t, "gfmd gives up its state", func() bool { return strings.Contains(active.Output()[before:], "no longer active") })
		pg.Standby.Promote()
	})
}

// Here gfmd keeps its cache, and resolves the commit that was under way.
func TestAPromptPromotionUnderLoad(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Synchronous})
	c := spawn(t, pg.NewStore(), tc.Flags{Meta: []string{"--server-lease", "5m", "--client-lease", "5m"}})
	w := startWorkload(t, c)
	pg.Primary.Kill()
	pg.Standby.Promote()
	w.progress()
	if w.audit(c); strings.Contains(c.Meta.Output(), "no longer active") {
		t.Error("gfmd has started afresh")
	}
}

func TestEtcdUnderLoad(t *testing.T) {
	t.Parallel()
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{Members: 3})
	underLoad(t, etcd.NewStore(), func(_ *cluster, w *workload) {
		for range *rounds {
			leader := etcd.Leader()
			leader.Kill()
			w.progress()
			leader.Launch()
		}
	})
}
