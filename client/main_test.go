package client_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// TestMain gives the examples a cluster, as they have no test to start one in.
func TestMain(m *testing.M) {
	// Nothing here is about disks, and on tmpfs syncs are free.
	if unix.Access("/dev/shm", unix.W_OK) == nil {
		if err := os.Setenv("TMPDIR", "/dev/shm"); err != nil {
			panic(err)
		}
	}
	dir, err := os.MkdirTemp("", "furrow-examples-")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	configFile, stop := startExampleCluster(dir)
	defer stop()
	if err := os.Setenv(config.Variable, configFile); err != nil {
		panic(err)
	}
	m.Run()
}

// start returns a cluster of two servers whose chunks are small enough for tests to cross.
func start(t *testing.T) *tc.Cluster {
	cluster := tc.Start(t, tc.Options{Servers: 2})
	cluster.SetPolicy("/", &pb.PolicyRequest{ChunkSize: new(uint32(size.MiB))})
	return cluster
}

func eachTransport(t *testing.T, test func(*testing.T, *tc.Cluster, *client.Client)) {
	for _, transport := range []client.Transport{client.TransportTCP, client.TransportShm} {
		t.Run(string(transport), func(t *testing.T) {
			cluster := start(t)
			test(t, cluster, cluster.Client(&client.Options{Transport: transport}))
		})
	}
}

func open(t *testing.T, c *client.Client, name string, flag int) *client.File {
	t.Helper()
	f := tc.Must(c.OpenFile(t.Context(), name, flag, 0o644))(t)
	t.Cleanup(func() { f.Close() })
	return f
}

func is(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestLinksNoServerCode(t *testing.T) {
	tc.NeedCommands(t, "go")
	linked := string(tc.Must(exec.Command("go", "list", "-deps", ".").Output())(t))
	for _, heavy := range []string{"pebble", "pgx", "etcd", "grpc", "go-fuse", "gonum", "aws-sdk", "furrow/gfmd", "furrow/gfsd"} {
		if strings.Contains(linked, heavy) {
			t.Errorf("a program that imports client links %s", heavy)
		}
	}
}

func TestCloseStoresBuffersAndLeavesNothingRunning(t *testing.T) {
	for _, transport := range []client.Transport{client.TransportTCP, client.TransportShm} {
		t.Run(string(transport), func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			t.Cleanup(func() {
				tc.Eventually(t, "all goroutines have ended", func() bool { return goleak.Find(before) == nil })
			})
			cluster, ctx, data := start(t), context.Background(), tc.Bytes(1, 3*size.MiB)
			c := cluster.Client(&client.Options{Transport: transport})
			tc.Check(t, c.WriteFile(ctx, "read", data, 0o644))
			reading, writing := open(t, c, "read", os.O_RDONLY), open(t, c, "written", os.O_CREATE|os.O_WRONLY)
			for range 10 {
				tc.Must(reading.Read(make([]byte, 50000)))(t)
			}
			tc.Must(writing.Write(data[:100]))(t)
			tc.Check(t, writing.Lock(client.LockExclusive, 0, 0))
			tc.Check(t, c.Close())

			is(t, "a second Close", c.Close(), os.ErrClosed)
			is(t, "Stat", errOf(c.Stat(ctx, "read")), os.ErrClosed)
			is(t, "Write", errOf(writing.Write(data[:1])), os.ErrClosed)
			is(t, "Read", errOf(reading.Read(make([]byte, 1))), os.ErrClosed)
			other := cluster.Client(nil)
			tc.Same(t, "what was buffered", tc.Must(other.ReadFile(ctx, "written"))(t), data[:100])
			tc.Check(t, open(t, other, "written", os.O_RDWR).Lock(client.LockExclusive, 0, 0))
		})
	}
}
