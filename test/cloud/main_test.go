// Package cloud tests cloud trees from the built binary, with real mounts and a real S3 server.
package cloud

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/cloud/export"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const (
	mebibyte = 1 << 20
	prefix   = "site/a b"
	// never is a window that does not come during a test.
	never = "24h"
)

var url = testbucket.URL(prefix)

func TestMain(m *testing.M) {
	testbucket.SetEnvironment()
	tc.Main(m)
}

// site is a cluster with a bucket. Its cloud tree is /t.
type site struct {
	*tc.Processes
	s3 *testbucket.Server
	t  *testing.T
	c  *client.Client
}

func newSite(t *testing.T, flags tc.Flags) *site {
	t.Parallel()
	s := join(t, testbucket.Start(t), flags)
	tc.Check(t, s.c.Mkdir(t.Context(), "/t", 0o755))
	return s
}

// join starts another cluster for a bucket.
func join(t *testing.T, s3 *testbucket.Server, flags tc.Flags) *site {
	flags.InMemory, flags.ChunkSize = true, cmp.Or(flags.ChunkSize, mebibyte)
	flags.Meta = append([]string{"--seal-after", "300ms", "--metrics", ":0"}, flags.Meta...)
	flags.Data = append([]string{"--metrics", ":0"}, flags.Data...)
	if !slices.Contains(flags.Data, "--capacity") {
		flags.Data = append(flags.Data, "--capacity", "1G") // however full the machine is, nothing is released unasked
	}
	s := &site{Processes: tc.Spawn(t, flags), s3: s3, t: t}
	s.c = tc.Dial(t, s.ConfigFile, nil)
	return s
}

// add ties /t to the bucket, and waits for the first run.
func (s *site) add(flags ...string) {
	s.t.Helper()
	s.Run(append([]string{"cloud", "add", "/t", url, "--endpoint", s.s3.Endpoint, "--window", never}, flags...)...)
	s.sync()
}

// bring restores or attaches the tree.
func (s *site) bring(verb string, flags ...string) {
	s.t.Helper()
	s.Run(append([]string{"cloud", verb, url, "/t", "--endpoint", s.s3.Endpoint, "--window", never}, flags...)...)
}

type run struct {
	Outcome, Cause, Error string
	Run, Windows          int
	Inodes, Chunks        int
	Data                  int     `json:"data_bytes"`
	Manifest              int     `json:"manifest_bytes"`
	Delayed               int     `json:"delayed_writes"`
	Upload                float64 `json:"upload_seconds"`
}

type status struct {
	State, Error string
	Run          int
	Running      bool
	Windows      int
	Skipped      int     `json:"skipped_windows"`
	Failed       int     `json:"failed_runs"`
	Age          float64 `json:"unsynced_age_seconds"`
	Success      float64 `json:"copy_success_percent"`
	Runs         []run
}

// sync repeats a run that fails because a server that has just started is not yet back.
func (s *site) sync() (line run) {
	s.t.Helper()
	tc.Eventually(s.t, "a run succeeds", func() bool {
		stdout, stderr, status := s.Try("cloud", "sync", "--json", "/t")
		if status == 0 {
			line = tc.Decode[run](s.t, stdout)
		} else if !strings.Contains(stderr, "is down") {
			s.t.Fatalf("sync: %s", stderr)
		}
		return status == 0
	})
	return line
}

func (s *site) log() status {
	s.t.Helper()
	return tc.Decode[status](s.t, s.Run("cloud", "log", "--json", "-n", "1000", "/t"))
}

func (s *site) runs() (numbers []int) {
	s.t.Helper()
	for _, r := range tc.Decode[struct{ Runs []run }](s.t, s.Run("cloud", "runs", "--json", url, "--endpoint", s.s3.Direct)).Runs {
		numbers = append(numbers, r.Run)
	}
	return numbers
}

// export returns a new directory with a run in it; for zero, the latest.
func (s *site) export(number int) string {
	s.t.Helper()
	dir := filepath.Join(tc.TempDir(s.t, true), "out")
	s.Run("cloud", "export", url, dir, "--endpoint", s.s3.Direct, "--run", fmt.Sprint(number))
	return dir
}

// archive opens the bucket in this process, for tests that read many runs.
func (s *site) archive() *archive.Archive {
	address := s.s3.Address(prefix)
	address.Endpoint = s.s3.Direct
	return archive.Open(bucket.Open(address, 0), archive.NewCache(mebibyte))
}

// exportHere is export without the command.
func (s *site) exportHere(number uint64) (dir string, err error) {
	from, dir := s.archive(), tc.TempDir(s.t, true)
	manifest, err := from.Run(s.t.Context(), number)
	if err != nil {
		return "", err
	}
	return dir, export.Run(s.t.Context(), from, manifest, dir, new(export.Tally))
}

// fails runs a command that must end with status 1, and say want.
func (s *site) fails(want string, args ...string) string {
	s.t.Helper()
	_, stderr, status := s.Try(args...)
	if status != 1 || !strings.Contains(stderr, want) {
		s.t.Fatalf("furrow %q: status %d, want 1 and %q\n%s", args, status, want, stderr)
	}
	return stderr
}

func (s *site) write(path string, data []byte) {
	s.t.Helper()
	tc.Check(s.t, s.c.WriteFile(s.t.Context(), path, data, 0o644))
}

func (s *site) open(path string) *client.File {
	s.t.Helper()
	f := tc.Must(s.c.OpenFile(s.t.Context(), path, os.O_RDWR|os.O_CREATE, 0o644))(s.t)
	s.t.Cleanup(func() { f.Close() })
	return f
}

func (s *site) holds(path string, want []byte) {
	s.t.Helper()
	tc.Same(s.t, path, tc.Must(s.c.ReadFile(s.t.Context(), path))(s.t), want)
}

// stubs returns, for each chunk of a file, S if it is a stub and - if not.
func (s *site) stubs(path string) (marks string) {
	s.t.Helper()
	admin := s.Admin()
	defer admin.Close(s.t.Context())
	for _, c := range admin.Chunks(path) {
		marks += map[bool]string{true: "S", false: "-"}[len(c.Replicas) == 0]
	}
	return marks
}

// destroy kills the cluster, and deletes all that it has stored.
func (s *site) destroy() {
	for i, p := range append(s.Servers, s.Meta) {
		p.Kill()
		tc.Check(s.t, os.RemoveAll(filepath.Join(s.Dir, tc.Name(i))))
	}
	tc.Check(s.t, os.RemoveAll(filepath.Dir(s.ConfigFile)))
}

func (s *site) noSnapshots() {
	s.t.Helper()
	for _, p := range s.Servers {
		tc.Eventually(s.t, "no snapshot is left", func() bool {
			return p.Metric("gfsd_snapshots")+p.Metric("gfsd_snapshot_bytes") == 0
		})
	}
}

// files is the content of the regular files in a directory, by name.
type files map[string][]byte

func (want files) in(t *testing.T, dir string) {
	t.Helper()
	tc.Equal(t, "names in "+dir, len(tc.Must(os.ReadDir(dir))(t)), len(want))
	for name, data := range want {
		tc.Same(t, name, tc.Must(os.ReadFile(filepath.Join(dir, name)))(t), data)
	}
}

// portrait describes all that must survive of a tree, a line for each name.
func portrait(t *testing.T, top string) (lines []string) {
	t.Helper()
	firstName := map[uint64]string{}
	tc.Check(t, filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		var st unix.Stat_t
		tc.Check(t, err)
		tc.Check(t, unix.Lstat(path, &st))
		name := strings.TrimPrefix(path, top)
		if firstName[st.Ino] == "" {
			firstName[st.Ino] = name
		}
		target, _ := os.Readlink(path)
		line := fmt.Sprintf("%q = %q mode %o owner %d:%d links %d device %d mtime %v target %q", name, firstName[st.Ino], st.Mode, st.Uid, st.Gid, st.Nlink, st.Rdev, st.Mtim, target)
		names, value := make([]byte, 64<<10), make([]byte, 64<<10)
		for _, x := range slices.Sorted(strings.SplitSeq(string(names[:tc.Must(unix.Llistxattr(path, names))(t)]), "\x00")) {
			if x != "" {
				line += fmt.Sprintf(" %s=%x", x, sha256.Sum256(value[:tc.Must(unix.Lgetxattr(path, x, value))(t)]))
			}
		}
		if entry.Type().IsRegular() {
			line += fmt.Sprintf(" size %d %s", st.Size, content(t, path))
		}
		lines = append(lines, line)
		return nil
	}))
	return lines
}

// content gives where a file has data, in blocks, and a hash of that.
func content(t *testing.T, path string) (text string) {
	const block = 4096
	f, hash := tc.Must(os.Open(path))(t), sha256.New()
	defer f.Close()
	size := tc.Must(f.Stat())(t).Size()
	for from, err := f.Seek(0, unix.SEEK_DATA); err == nil; from, err = f.Seek(from, unix.SEEK_DATA) {
		to := min((tc.Must(f.Seek(from, unix.SEEK_HOLE))(t)+block-1)/block*block, size)
		tc.Must(io.Copy(hash, io.NewSectionReader(f, from, to-from)))(t)
		text, from = text+fmt.Sprintf("%d-%d ", from, to), to
	}
	return fmt.Sprintf("%s%x", text, hash.Sum(nil))
}

func alike(t *testing.T, dir string, want []string) {
	t.Helper()
	got := portrait(t, dir)
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("in %s:\n got %s\nwant %s", dir, got[i], want[i])
		}
	}
	tc.Equal(t, "names in "+dir, len(got), len(want))
}
