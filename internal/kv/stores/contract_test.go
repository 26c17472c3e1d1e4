package stores_test

import (
	"flag"
	"log/slog"
	"testing"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/kvtest"
	"github.com/furrowfs/furrow/internal/kv/stores"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

// These tests mostly wait. A flag on the command line overrides this.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	m.Run()
}

func logOf(t *testing.T) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }

// placeAt crashes by killing the servers and starting them again, under a writer
// that only then is closed.
func placeAt(t *testing.T, url string, restart func()) kvtest.Place {
	var p kvtest.Place
	var writer kv.Store
	p.Open = func() (s kv.Store, err error) {
		if s, err = stores.Open(t.Context(), tc.Must(stores.Parse(url))(t), "", logOf(t)); err == nil {
			writer = s
		}
		return s, err
	}
	p.Crash = func() kvtest.Place {
		restart()
		tc.Check(t, writer.Close())
		return p
	}
	return p
}

func TestPostgresKeepsTheContract(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Synchronous})
	kvtest.Run(t, func(t *testing.T) kvtest.Place {
		return placeAt(t, pg.NewStore(), func() {
			pg.Primary.Kill()
			pg.Primary.Start()
		})
	})
}

func TestEtcdKeepsTheContract(t *testing.T) {
	t.Parallel()
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{Members: 3})
	kvtest.Run(t, func(t *testing.T) kvtest.Place {
		return placeAt(t, etcd.NewStore(), func() {
			for _, member := range etcd.Members {
				member.Kill()
			}
			for _, member := range etcd.Members {
				member.Launch()
			}
			etcd.Leader()
		})
	})
}
