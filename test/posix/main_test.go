// Package posix checks what programs see on real mounts, on one and across two.
package posix

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/kv/stores"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

const block, mebibyte = 4096, 1 << 20

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) != "" {
		obey()
		return
	}
	tc.Main(m)
}

// twoMounts is a test that gets one new directory, as seen through either mount.
type twoMounts func(t *testing.T, a, b string)

// onCluster is a test that gets a new cluster, and an option to mount it with.
type onCluster func(t *testing.T, cluster *tc.Processes, option string)

func (test onCluster) run(t *testing.T, option string, store stores.Kind) {
	cluster := tc.Spawn(t, tc.Flags{InMemory: true, Servers: 2, ChunkSize: mebibyte, Meta: teststore.Flags(t, store)})
	test(t, cluster, option)
}

// bothModes runs a test with the page cache and without.
func bothModes(t *testing.T, test onCluster) {
	for _, option := range []string{"defaults", "direct_io"} {
		t.Run(option, func(t *testing.T) { test.run(t, option, stores.Pebble) })
	}
}

// everyStore is bothModes for a test of the namespace, which runs on the other stores too.
func everyStore(t *testing.T, test onCluster) {
	bothModes(t, test)
	for _, store := range []stores.Kind{stores.Postgres, stores.Etcd} {
		t.Run(string(store), func(t *testing.T) {
			t.Parallel()
			test.run(t, "defaults", store)
		})
	}
}

func runCases(t *testing.T, cases map[string]twoMounts) { bothModes(t, each(cases)) }

func each(cases map[string]twoMounts) onCluster {
	return func(t *testing.T, cluster *tc.Processes, option string) {
		a, b := cluster.Mount(option), cluster.Mount(option)
		for name, test := range cases {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				tc.Check(t, os.Mkdir(a.Dir+"/"+name, 0o755))
				test(t, a.Dir+"/"+name, b.Dir+"/"+name)
			})
		}
	}
}

// together runs the jobs at once.
func together(t *testing.T, jobs ...func() error) {
	t.Helper()
	var running sync.WaitGroup
	errs := make([]error, len(jobs))
	for i, job := range jobs {
		running.Go(func() { errs[i] = job() })
	}
	running.Wait()
	tc.Check(t, errors.Join(errs...))
}

// repeat returns a job that calls step count times, unless it fails.
func repeat(count int, step func(i int) error) func() error {
	return func() error {
		for i := range count {
			if err := step(i); err != nil {
				return fmt.Errorf("step %d: %w", i, err)
			}
		}
		return nil
	}
}

func fails(t *testing.T, what string, err error, want unix.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// open returns a file that is closed when the test ends, if not before.
func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	f := tc.Must(os.OpenFile(path, flags, 0o644))(t)
	t.Cleanup(func() { f.Close() })
	return f
}

func create(t *testing.T, path string) *os.File {
	t.Helper()
	return open(t, path, os.O_RDWR|os.O_CREATE)
}

func fd(f *os.File) int { return int(f.Fd()) }

func write(t *testing.T, path, text string) {
	t.Helper()
	tc.Check(t, os.WriteFile(path, []byte(text), 0o644))
}

func read(t *testing.T, path string) string {
	t.Helper()
	return string(tc.Must(os.ReadFile(path))(t))
}

// start returns the first bytes of an open file.
func start(t *testing.T, f *os.File) string {
	t.Helper()
	data := make([]byte, 100)
	return string(data[:tc.Must(unix.Pread(fd(f), data, 0))(t)])
}

func stat(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	tc.Check(t, unix.Lstat(path, &st))
	return st
}

func fstat(t *testing.T, f *os.File) (st unix.Stat_t) {
	t.Helper()
	tc.Check(t, unix.Fstat(fd(f), &st))
	return st
}

// placed copies data to memory that begins offset bytes into a page.
func placed(data []byte, offset int) []byte {
	page := os.Getpagesize()
	room := make([]byte, len(data)+2*page)
	skip := page - int(uintptr(unsafe.Pointer(&room[0]))%uintptr(page)) + offset
	return append(room[skip:skip], data...)
}
