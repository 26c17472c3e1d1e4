package stores_test

import (
	"errors"
	"flag"
	"log/slog"
	"strings"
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

// holderV1 is a head of commit 7, whose writer has given up its lease.
const holderV1 = `{"format":1,"id":"0123","name":"10.0.0.1:7601","first":3}`

// opensV1 expects the record k, as a release has stored it.
func opensV1(t *testing.T, url string) {
	s := tc.Must(stores.Open(t.Context(), tc.Must(stores.Parse(url))(t), "", logOf(t)))(t)
	holds(t, s, "k", "v")
	tc.Check(t, errors.Join(set(s, "k", "w"), s.Close()))
}

func TestPostgresKeepsTheContract(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Synchronous})
	pg.Primary.Exec(`CREATE SCHEMA v1 AUTHORIZATION furrow; SET ROLE furrow;
		CREATE TABLE v1.furrow_records (key bytea PRIMARY KEY, value bytea NOT NULL); INSERT INTO v1.furrow_records VALUES ('k', 'v');
		CREATE TABLE v1.furrow_head (commit bigint PRIMARY KEY, holder text NOT NULL); INSERT INTO v1.furrow_head VALUES (7, '` + holderV1 + `')`)
	opensV1(t, "postgres://furrow@"+pg.Primary.Address+"/postgres?search_path=v1")
	tc.Equal(t, "heads that go on from it", pg.Primary.Exec("SELECT FROM v1.furrow_head WHERE commit > 7"), 1)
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
	tc.Must(etcd.Client.Put(t.Context(), "furrow/v1/rk", "v"))(t)
	tc.Must(etcd.Client.Put(t.Context(), "furrow/v1/head", "7 "+holderV1))(t)
	opensV1(t, "etcd://"+strings.Join(etcd.Addresses, ",")+"/v1")
	if head := tc.Must(etcd.Client.Get(t.Context(), "furrow/v1/head"))(t).Kvs[0]; head.Version == 1 {
		t.Errorf("the head is still %s", head.Value)
	}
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
