// Package backup dumps and loads the metadata, and puts it back to older states
// under file servers that have gone on.
package backup

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

const mib = 1 << 20

var seed = flag.Uint64("seed", 1, "the seed of every random choice")

func TestMain(m *testing.M) {
	// These tests mostly wait for leases and timers.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	Main(m)
}

var hosts atomic.Uint32

// ownAddress returns a loopback host that nothing else uses, with any port. A gfmd that
// has been stopped there finds its port free, which on 127.0.0.1 anyone may be given.
func ownAddress() string {
	pid := os.Getpid()
	return fmt.Sprintf("127.%d.%d.%d:0", 1+pid/256%254, pid%256, 1+hosts.Add(1)%254)
}

// site is a cluster in this process, with chunks of 1 MiB. Its clients are replaced
// whenever its metadata is put back.
type site struct {
	*Cluster
	t     *testing.T
	c     *client.Client
	admin Admin
}

func newSite(t *testing.T, replicas uint32, o Options) *site {
	t.Parallel()
	listen, adjust := ownAddress(), o.Meta
	o.Meta = func(c *gfmd.Config) {
		// fsck passes over a gfsd whose lease has lapsed, so that must outlast a stall.
		c.Timers.ServerLease = 5 * time.Second
		if c.Listen = listen; adjust != nil {
			adjust(c)
		}
	}
	s := &site{Cluster: Start(t, o), t: t}
	s.SetPolicy("/", &pb.PolicyRequest{Replicas: &replicas, ChunkSize: new(uint32(mib))})
	s.dial()
	return s
}

func (s *site) dial() { s.c, s.admin = s.Client(nil), s.Admin() }

func (s *site) hangUp() {
	_, _ = s.c.Close(), s.admin.Close(s.t.Context()) // they may have been closed, or refused
}

func (s *site) storeDir() string { return filepath.Join(filepath.Dir(s.ConfigFile), "meta") }

// way takes a backup, and returns what fills an empty directory with it.
type way func(*site) (restore func())

func byCopy(s *site) func() {
	s.StopMeta()
	saved := s.t.TempDir()
	Check(s.t, os.CopyFS(saved, os.DirFS(s.storeDir())))
	s.StartMeta()
	s.awaitServers()
	return func() { Check(s.t, os.CopyFS(s.storeDir(), os.DirFS(saved))) }
}

func byDump(s *site) func() {
	file := filepath.Join(s.t.TempDir(), "dump")
	succeeds(s.t, nil, "meta", "dump", file, "--config", s.ConfigFile)
	return func() { succeeds(s.t, nil, "meta", "load", file, "--dir", filepath.Dir(s.ConfigFile)) }
}

// goBack restores a backup under the running gfsd, and waits for them.
func (s *site) goBack(restore func()) {
	s.hangUp()
	s.StopMeta()
	Check(s.t, os.RemoveAll(s.storeDir()))
	restore()
	s.StartMeta()
	s.dial()
	s.awaitServers()
}

// awaitServers has a connection of its own, as the site may have hung up.
func (s *site) awaitServers() {
	admin := s.Admin()
	defer admin.Close(s.t.Context())
	Eventually(s.t, "the gfsd that run are up", func() bool {
		listed := admin.Status().Servers
		for i, server := range s.Servers {
			if server != nil && !slices.ContainsFunc(listed, func(l *pb.ServerStatus) bool { return l.Up && l.Peer.Name == Name(i) }) {
				return false
			}
		}
		return true
	})
}

func (s *site) write(path string, data []byte) {
	s.t.Helper()
	Check(s.t, s.c.WriteFile(s.t.Context(), path, data, 0o644))
}

// patch writes into a file, and returns what that makes of its content.
func (s *site) patch(path string, content []byte, offset int, data []byte) []byte {
	s.t.Helper()
	f := Must(s.c.OpenFile(s.t.Context(), path, os.O_WRONLY|os.O_CREATE, 0o644))(s.t)
	Must(f.WriteAt(data, int64(offset)))(s.t)
	Check(s.t, f.Close())
	content = resized(content, max(len(content), offset+len(data)))
	copy(content[offset:], data)
	return content
}

func resized(content []byte, size int) []byte {
	other := make([]byte, size)
	copy(other, content)
	return other
}

func (s *site) holds(path string, want []byte) {
	s.t.Helper()
	Same(s.t, path, Must(s.c.ReadFile(s.t.Context(), path))(s.t), want)
}

// chunks compares a file with want, and returns a mark for each chunk: = if it is
// equal, and ! if it gives EIO. Anything else ends the test.
func (s *site) chunks(path string, want []byte) (marks string) {
	s.t.Helper()
	f := Must(s.c.Open(s.t.Context(), path))(s.t)
	defer f.Close()
	if size := Must(f.Stat())(s.t).Size(); size != int64(len(want)) {
		s.t.Fatalf("%s has %d bytes, not %d", path, size, len(want))
	}
	for offset := 0; offset < len(want); offset += mib {
		part := want[offset:min(offset+mib, len(want))]
		got := make([]byte, len(part))
		n, err := f.ReadAt(got, int64(offset))
		if errors.Is(err, syscall.EIO) {
			Same(s.t, path+" before the error", got[:n], part[:n])
			marks += "!"
			continue
		}
		if !errors.Is(err, io.EOF) {
			Check(s.t, err)
		}
		Same(s.t, fmt.Sprint(path, " from ", offset), got[:n], part)
		marks += "="
	}
	return marks
}

func (s *site) ino(path string) uint64 {
	s.t.Helper()
	return Must(s.admin.Resolve(s.t.Context(), engine.Process(), path, true))(s.t).Ino
}

// keptAs returns where fsck would keep what is not on record of a file.
func (s *site) keptAs(path string) string { return fmt.Sprint("/lost+found/", s.ino(path)) }

func (s *site) drain(name string) error {
	_, err := s.admin.Steps(rpc.Drain, &pb.StepRequest{Server: name})
	return err
}

// asideFiles returns the copies that any server has set aside.
func (s *site) asideFiles() []string {
	return Must(filepath.Glob(filepath.Join(s.Dir, "s*", "aside", "*", "*", "*")))(s.t)
}

// sound ends the test unless fsck finds nothing, and nothing is left aside.
func (s *site) sound() {
	s.t.Helper()
	if findings := s.admin.Fsck(false); len(findings) > 0 || len(s.asideFiles()) > 0 {
		s.t.Fatalf("fsck finds %v, and %q is set aside", findings, s.asideFiles())
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// momentOf returns the time of the moment that a gfsd remembers.
func momentOf(t *testing.T, dir string) time.Time {
	var state struct{ Moment struct{ Time int64 } }
	_ = json.Unmarshal(Must(os.ReadFile(filepath.Join(dir, "gfsd.json")))(t), &state) // it may be being written
	return time.Unix(0, state.Moment.Time)
}

func sealed(t *testing.T, admin Admin, ino uint64) bool {
	return Must(engine.Call(t.Context(), admin.Engine, rpc.Where, &pb.WhereRequest{Ino: ino}))(t).Chunks[0].Sealed
}
