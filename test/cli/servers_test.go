package cli

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/config"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func stopsCleanly(t *testing.T, p *tc.Process, signal syscall.Signal) {
	t.Helper()
	p.Signal(signal)
	equal(t, p.Wait(), 0)
}

func mounted(t *testing.T, dir string) bool {
	return strings.Contains(string(tc.Must(os.ReadFile("/proc/self/mounts"))(t)), " "+dir+" ")
}

func mountPoint(t *testing.T, parent string) string {
	if unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil {
		tc.Missing(t, "access to /dev/fuse")
	}
	dir := filepath.Join(parent, "mnt")
	t.Cleanup(func() { tc.Unmount(dir) })
	return dir
}

func TestServersStopCleanlyAndComeBack(t *testing.T) {
	s := spawn(t, tc.Flags{})
	contains(t, s.Meta.Output(), "ready: gfmd on 127.0.0.1:", s.ConfigFile)
	contains(t, s.Servers[0].Output(), "ready: gfsd s0 on 127.0.0.1:")
	equal(t, tc.Must(os.Stat(s.ConfigFile))(t).Mode(), 0o600)
	s.write("/f", []byte("kept"))
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		stopsCleanly(t, s.Servers[0], signal)
		stopsCleanly(t, s.Meta, signal)
		s.Meta.Start()
		s.Servers[0].Start()
		equal(t, s.ok("cat", "/f"), "kept")
	}
}

func TestUpKeepsItsData(t *testing.T) {
	t.Parallel()
	dir, data := filepath.Join(tc.TempDir(t, true), "my cluster"), tc.Bytes(1, 3<<20)
	s, up := using(t, filepath.Join(dir, config.FileName)), tc.NewProcess(t, tc.Binary(), "up", "--dir", dir, "--servers", "2").Start()
	equal(t, tc.Must(os.Stat(s.ConfigFile))(t).Mode(), 0o600)
	s.ok("policy", "set", "/", "chunk_size=1M")
	s.write("/f", data)
	stopsCleanly(t, up, syscall.SIGINT)
	contains(t, up.Output(), "2 gfsd", "transport: shm (", "export FURROW_CONFIG='"+s.ConfigFile+"'")

	up.Args = up.Args[:4] // it finds the second server by itself
	up.Start()
	tc.Same(t, "the file", []byte(s.ok("cat", "/f")), data)
	stopsCleanly(t, up, syscall.SIGTERM)
}

func TestUpWithAMount(t *testing.T) {
	t.Parallel()
	dir := tc.TempDir(t, true)
	on := mountPoint(t, dir)
	up := tc.NewProcess(t, tc.Binary(), "up", "--dir", dir+"/data", "--mount", on).Start()
	tc.Check(t, os.WriteFile(on+"/f", []byte("kept"), 0o644))
	stopsCleanly(t, up, syscall.SIGINT)
	equal(t, mounted(t, on), false)
	up.Start()
	equal(t, string(tc.Must(os.ReadFile(on+"/f"))(t)), "kept")
	stopsCleanly(t, up, syscall.SIGTERM)
	equal(t, mounted(t, on), false)
}

func TestMount(t *testing.T) {
	s := spawn(t, tc.Flags{})
	s.write("/f", []byte("data"))
	m := s.Mount("ro", "direct_io", "transport=tcp")
	equal(t, string(tc.Must(os.ReadFile(m.Dir+"/f"))(t)), "data")
	equal(t, errors.Is(os.Remove(m.Dir+"/f"), syscall.EROFS), true)
	stopsCleanly(t, m.Process, syscall.SIGINT)
	equal(t, mounted(t, m.Dir), false)

	on := mountPoint(t, s.Dir)
	s.fails(1, on, "mount", "--daemon", on)
	tc.Check(t, os.Mkdir(on, 0o755))
	ready := regexp.MustCompile(`^ready.*\(process (\d+)\)\n$`).FindStringSubmatch(s.ok("mount", "--daemon", on))
	if ready == nil {
		t.Fatal("the daemon did not name its process")
	}
	equal(t, string(tc.Must(os.ReadFile(on+"/f"))(t)), "data")
	tc.Check(t, syscall.Kill(tc.Must(strconv.Atoi(ready[1]))(t), syscall.SIGTERM))
	tc.Eventually(t, "the daemon has unmounted", func() bool { return !mounted(t, on) })
}

func TestWrongDirectoryOrClusterIsRefused(t *testing.T) {
	s := spawn(t, tc.Flags{})
	other := tc.Spawn(t, tc.Flags{InMemory: true})
	ours, theirs := tc.Must(config.Load(s.ConfigFile))(t), tc.Must(config.Load(other.ConfigFile))(t)
	s.fails(1, "is in use", "gfmd", "--dir", s.Dir+"/gfmd", "--listen", "127.0.0.1:0")
	s.fails(1, "is in use", "up", "--dir", s.Dir+"/gfmd")
	s.fails(1, "is in use", "gfsd", "--dir", s.Dir+"/s0")
	s.fails(1, "address already in use", "gfmd", "--dir", s.Dir+"/second", "--listen", ours.Addresses[0])
	s.fails(1, "choose another name", "gfsd", "--dir", s.Dir+"/twin", "--name", "s0")
	other.Servers[0].Stop()
	s.fails(1, "another cluster", "gfsd", "--dir", other.Dir+"/s0")

	for want, access := range map[string]config.Cluster{
		"credential":      {Addresses: ours.Addresses, CA: ours.CA, Credential: theirs.Credential},
		"another cluster": {Addresses: ours.Addresses, CA: theirs.CA, Credential: ours.Credential},
	} {
		wrong := using(t, filepath.Join(t.TempDir(), config.FileName))
		tc.Check(t, access.Save(wrong.ConfigFile))
		wrong.fails(1, want, "ls")
		wrong.fails(1, want, "gfsd", "--dir", s.Dir+"/stranger", "--name", "stranger")
	}
	s.fails(1, "no such file", "ls", "--config", s.Dir+"/missing.toml")
	s.ok("ls")
}

func TestStoppedClusterIsNamed(t *testing.T) {
	s := spawn(t, tc.Flags{})
	s.Servers[0].Stop()
	s.Meta.Stop()
	s.fails(1, "start the cluster", "ls")
}

func TestNamedTransportNeverFallsBack(t *testing.T) {
	s := spawn(t, tc.Flags{Data: []string{"--transport", "tcp"}})
	s.write("/f", []byte("data"))
	contains(t, s.ok("status"), "tcp (")
	equal(t, s.ok("cat", "--transport", "tcp", "/f"), "data")
	for _, transport := range []string{"shm", "rdma"} {
		s.fails(1, `gfsd "s0": `+transport+": ", "cat", "--transport", transport, "/f")
		s.fails(1, `gfsd "s0": `+transport+": ", "put", "--transport", transport, s.ConfigFile, "/g")
	}
	equal(t, s.ok("ls"), "f\n")
}
