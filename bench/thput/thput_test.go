package thput

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/size"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// workerArgs is the command line that makes this test binary a client process.
var workerArgs = []string{os.Args[0], "worker"}

func TestMain(m *testing.M) {
	if !slices.Equal(os.Args, workerArgs) {
		m.Run()
	} else if err := Work(context.Background(), os.Stdin, os.Stdout); err != nil {
		panic(err)
	}
}

func small(target Target) Config {
	return Config{
		Target: target, Ops: []Op{Write, Read, Copy}, Blocks: []int64{5000, size.MiB}, Procs: []int{2},
		Size: 2*size.MiB + 123, Warm: true, Worker: workerArgs,
	}
}

func TestRunNamesItsTransportAndCleansUp(t *testing.T) {
	cluster, dir := tc.Start(t, tc.Options{}), t.TempDir()
	for want, target := range map[string]Target{
		"tcp":   {Dir: "/", ConfigFile: cluster.ConfigFile, Transport: client.TransportTCP, Registration: Registered},
		"shm":   {Dir: "/", ConfigFile: cluster.ConfigFile, Transport: client.TransportAuto},
		"posix": {Dir: dir, POSIX: true},
	} {
		var points []Point
		tc.Check(t, Run(t.Context(), small(target), func(r Result) error {
			if points = append(points, Point{Result: r}); r.Route() != want || r.Procs != 2 || r.MBPerSecond <= 0 || r.PeakRSS <= 0 {
				t.Errorf("%s: got %+v", want, r)
			}
			return nil
		}))
		if len(points) != 6 {
			t.Errorf("%s: got %d results", want, len(points))
		}
		tc.Check(t, Plot(filepath.Join(t.TempDir(), "plot.png"), want, want == "shm", points))
	}
	if left := append(tc.Must(cluster.Client(nil).ReadDir(t.Context(), "/"))(t), tc.Must(os.ReadDir(dir))(t)...); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestCancelledRunCleansUp(t *testing.T) {
	cluster := tc.Start(t, tc.Options{})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := Run(ctx, small(Target{Dir: "/", ConfigFile: cluster.ConfigFile}), func(Result) error { cancel(); return nil })
	if left := tc.Must(cluster.Client(nil).ReadDir(t.Context(), "/"))(t); !errors.Is(err, context.Canceled) || len(left) > 0 {
		t.Errorf("got %v, and left %v", err, left)
	}
}

func TestRunReportsNoReadOfWrongData(t *testing.T) {
	dir := t.TempDir()
	err := Run(t.Context(), small(Target{Dir: dir, POSIX: true}), func(r Result) error {
		if r.Op != Write {
			t.Errorf("reported %+v", r)
		}
		name := tc.Must(filepath.Glob(filepath.Join(dir, "*", "*")))(t)[1]
		content := tc.Must(os.ReadFile(name))(t)
		content[1_234_567] ^= 1
		return os.WriteFile(name, content, 0o600)
	})
	if err == nil || !strings.Contains(err.Error(), "byte 1234567 ") {
		t.Errorf("got %v", err)
	}
}

func TestVerifyCatchesDamage(t *testing.T) {
	const block, total = 8192, 4*8192 + 100
	name, s := filepath.Join(t.TempDir(), "file"), newStream(local{}, make([]byte, 2*block), false)
	other := newStream(local{}, make([]byte, 2*block), false)
	for what, damage := range map[string]func([]byte) []byte{
		"a wrong last byte":    func(b []byte) []byte { b[total-1]++; return b },
		"a misplaced block":    func(b []byte) []byte { copy(b[block:], b[:block]); return b },
		"a misplaced page":     func(b []byte) []byte { copy(b[block+4096:], b[4096:block]); return b },
		"another file's block": func(b []byte) []byte { copy(b, other.block(0, total)); return b },
		"a short file":         func(b []byte) []byte { return b[:4*block] },
		"a long file":          func(b []byte) []byte { return append(b, 0) },
	} {
		tc.Check(t, s.write(t.Context(), name, total))
		tc.Check(t, s.verify(t.Context(), name, total))
		tc.Check(t, os.WriteFile(name, damage(tc.Must(os.ReadFile(name))(t)), 0o600))
		if s.verify(t.Context(), name, total) == nil {
			t.Errorf("%s passed", what)
		}
	}
}

func TestTotalSpansFirstOpenToLastClose(t *testing.T) {
	r := Config{Size: 3e6}.summarize(Read, 4096, []outcome{
		{Start: 1 * time.Second, End: 3 * time.Second, Moved: traffic{1, 0, 0, 1, 0}},
		{Start: 2 * time.Second, End: 4 * time.Second, Moved: traffic{0, 0, 0, 2, 0}},
	})
	if r.MBPerSecond != 2 || r.Route() != "rdma dynamic" || r.Share != 0.75 {
		t.Errorf("got %+v", r)
	}
}
