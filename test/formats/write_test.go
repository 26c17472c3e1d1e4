package formats

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// writeFixture stores a new cluster, with all that the checks expect. Its host
// name and boot id are made up, in the test's own namespaces.
func writeFixture(t *testing.T, archive string) {
	if _, err := os.Lstat(archive); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("%s exists; a fixture that has been released must stay as it is", archive)
	}
	tc.Check(t, syscall.Sethostname([]byte("fixture")))
	const bootID = "/proc/sys/kernel/random/boot_id"
	boot := filepath.Join(t.TempDir(), "boot")
	tc.Check(t, os.WriteFile(boot, []byte("00000000-0000-4000-8000-000000000001\n"), 0o444))
	tc.Check(t, syscall.Mount(boot, bootID, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { tc.Unmount(bootID) })
	s3 := testbucket.Start(t)
	c := tc.Spawn(t, tc.Flags{Servers: 2, InMemory: true, Data: capacity, Meta: []string{"--listen", writtenAt, "--seal-after", "200ms", "--dump-every", "0"}})
	at := func(name string) string { return filepath.Join(c.Dir, name) }
	c.Run("policy", "set", "/", "chunk_size=1MiB")
	c.Run("mkdir", "/plain", "/cloud")
	c.Run("policy", "set", "/plain", "replicas=2", "encoding=parity")
	c.Run("quota", "set", "/plain", "bytes=100MiB", "files=1000")
	m := c.Mount("near=s1", "trace="+at("trace"))
	plant(t, m.Dir+"/plain")
	plant(t, m.Dir+"/cloud")
	c.Run("policy", "set", "/cloud/dir", "encoding=compressed")

	c.Run("cloud", "add", "/cloud", url, "--endpoint", s3.Endpoint, "--window", "24h", "--keep", "7")
	c.Run("cloud", "release", "/cloud/stub")
	tc.Check(t, os.WriteFile(m.Dir+"/cloud/"+unsynced, []byte(unsynced), 0o644))

	writeHistory(t, c, m.Dir, s3.Endpoint)

	job := exec.Command("cat", m.Dir+"/plain/small", m.Dir+"/plain/guarded", m.Dir+"/plain/large")
	job.Env = []string{"FURROW_JOB_TYPE=helium"}
	tc.Check(t, job.Run())
	tc.Eventually(t, "the rule is learnt", func() bool { return strings.Contains(c.Run("prefetch", "rules"), "->") })

	c.Run("credential", "issue", "user", "ann", at("ann.toml"), "--ids", "1000:1000,2000", "--read-only", "--subtree", "/plain")
	c.Run("credential", "issue", "host", "node", at("node.toml"), "--root-squash")
	c.Run("credential", "issue", "host", "gone", at("gone.toml"))
	c.Run("credential", "revoke", "gone")
	c.Run("credential", "rotate", "node", at("node2.toml"))

	m.Stop()
	admin := c.Admin()
	for _, n := range tree {
		if n.data != nil {
			admin.Settled("/plain/"+n.names[0], 2)
		}
	}
	admin.Settled("/cloud/"+unsynced, 1)
	tc.Check(t, admin.Close(t.Context()))
	// A window is thus overdue whenever the fixture is opened.
	c.Run("cloud", "add", "/cloud", url, "--window", "1m")
	crash(t, c)
	// From a copy, so that the store's log is still to be replayed.
	copied := t.TempDir()
	tc.Check(t, os.CopyFS(copied, os.DirFS(at("gfmd"))))
	c.Run("meta", "dump", "--dir", copied, at("dump"))
	for _, name := range []string{prefix, historyPrefix} {
		tc.Check(t, os.CopyFS(at("bucket/"+name), os.DirFS(filepath.Join(s3.Dir, name))))
	}
	tc.Check(t, os.Remove(m.Dir))
	tc.Check(t, filepath.WalkDir(c.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && bytes.Contains(tc.Must(os.ReadFile(path))(t), []byte(c.Dir)) {
			t.Fatalf("%s holds a path of this machine", path)
		}
		return err
	}))
	tar(t, "--create", "--sparse", "--sort=name", "--numeric-owner", "--file", archive, "--directory", c.Dir, ".")
}

// crash kills gfmd and s0 under a client with a lease, a file that it is writing, and one
// without a name. s1 stops cleanly, and so saves its rules.
func crash(t *testing.T, c *tc.Processes) {
	writer := tc.Must(client.Dial(t.Context(), c.ConfigFile, &client.Options{Near: "s0", Timeout: time.Second}))(t)
	for _, name := range []string{unsealed, "nameless"} {
		f := tc.Must(writer.Create(t.Context(), name))(t)
		tc.Must(f.Write([]byte(name)))(t)
		tc.Check(t, f.Sync())
	}
	tc.Check(t, writer.Remove(t.Context(), "nameless"))
	c.Meta.Kill()
	c.Servers[0].Kill()
	c.Servers[1].Stop()
	_ = writer.Close() // its cluster is gone
}
