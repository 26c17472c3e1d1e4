// Package teststore starts real PostgreSQL and etcd servers for tests, from
// Debian's packages, on loopback and with their data on tmpfs. A server ends with
// its test. Each can hold many stores, so share one among subtests.
package teststore

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/kv/stores"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// Kinds lists every engine.
var Kinds = []stores.Kind{stores.Pebble, stores.Postgres, stores.Etcd}

// URL starts one server of a kind, and returns the --store of an empty store on
// it. That of Pebble is empty.
func URL(t testing.TB, kind stores.Kind) string {
	t.Helper()
	switch kind {
	case stores.Postgres:
		return StartPostgres(t, PostgresOptions{}).NewStore()
	case stores.Etcd:
		return StartEtcd(t, EtcdOptions{}).NewStore()
	}
	return ""
}

// Flags is URL as gfmd's flags. On a busy machine, the long lease spares a test
// takeovers that it has not asked for.
func Flags(t testing.TB, kind stores.Kind) []string {
	t.Helper()
	return []string{"--store", URL(t, kind), "--meta-lease", "30s"}
}

var storeCount atomic.Int64

func storeName() string { return fmt.Sprint("store", storeCount.Add(1)) }

// freeAddress returns an address that stays free while its server is down: it is
// on a random host of the loopback network, and below the ports that the kernel gives out.
func freeAddress(t testing.TB) string {
	t.Helper()
	for {
		l, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:%d", 1+rand.IntN(250), rand.IntN(256), 1+rand.IntN(250), 20000+rand.IntN(10000)))
		if err == nil {
			tc.Check(t, l.Close())
			return l.Addr().String()
		}
		if !errors.Is(err, syscall.EADDRINUSE) {
			t.Fatal(err)
		}
	}
}

// account is who runs PostgreSQL, which refuses to be root. It is nil for the
// test's own user.
func account(t testing.TB) *syscall.Credential {
	t.Helper()
	if os.Geteuid() != 0 {
		return nil
	}
	nobody := tc.Must(user.Lookup("nobody"))(t)
	return &syscall.Credential{Uid: uint32(tc.Must(strconv.Atoi(nobody.Uid))(t)), Gid: uint32(tc.Must(strconv.Atoi(nobody.Gid))(t))}
}

// postgresProgram finds a program that Debian keeps off the path.
func postgresProgram(t testing.TB, name string) string {
	t.Helper()
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Join(filepath.Dir(found[len(found)-1]), name)
	}
	tc.NeedCommands(t, name)
	return tc.Must(exec.LookPath(name))(t)
}
