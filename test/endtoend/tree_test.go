// Package endtoend stores real trees and large files through a mount, with
// every server a process of its own, and reads them back after a restart.
//
//	go test ./test/endtoend -full    # the Go distribution's whole src, and 5 GiB
package endtoend

import (
	"crypto/sha256"
	"flag"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

var full = flag.Bool("full", false, "store the Go distribution's whole src and a 5 GiB file")

func TestMain(m *testing.M) { Main(m) }

func run(t *testing.T, command ...string) string {
	t.Helper()
	out, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%.2000s", strings.Join(command, " "), err, out)
	}
	return string(out)
}

func goSource(t *testing.T, pkg string) string {
	root := os.Getenv("GOROOT")
	if root == "" {
		root = strings.TrimSpace(run(t, "go", "env", "GOROOT"))
	}
	return Must(filepath.EvalSymlinks(filepath.Join(root, "src", pkg)))(t)
}

// cargo is a tree and a large file.
type cargo struct {
	tree string
	size int64
	sum  []byte
}

func (c *cargo) store(t *testing.T, dir string) {
	t.Helper()
	run(t, "cp", "-rL", "--no-preserve=mode", c.tree, filepath.Join(dir, "tree"))
	f, sum := Must(os.Create(filepath.Join(dir, "large")))(t), sha256.New()
	Must(io.CopyBuffer(io.MultiWriter(f, sum), io.LimitReader(rand.NewChaCha8([32]byte{1}), c.size), make([]byte, 1<<20)))(t)
	Check(t, f.Close())
	c.sum = sum.Sum(nil)
}

func (c *cargo) compare(t *testing.T, dir string) {
	t.Helper()
	run(t, "diff", "-r", c.tree, filepath.Join(dir, "tree"))
	f, sum := Must(os.Open(filepath.Join(dir, "large")))(t), sha256.New()
	defer f.Close()
	Must(io.CopyBuffer(sum, struct{ io.Reader }{f}, make([]byte, 1<<20)))(t)
	Same(t, "the large file's hash", sum.Sum(nil), c.sum)
}

// restart stops the mount and every server, and starts them again.
func restart(c *Processes, m Mounted) {
	m.Stop()
	for _, s := range c.Servers {
		s.Stop()
	}
	c.Meta.Stop()
	c.Meta.Start()
	for _, s := range c.Servers {
		s.Start()
	}
	m.Start()
}

func TestOverTCPWithoutLibibverbs(t *testing.T) {
	// An empty file of the library's name comes first, and cannot be loaded.
	libraries := TempDir(t, false)
	Check(t, os.WriteFile(filepath.Join(libraries, "libibverbs.so.1"), nil, 0o644))
	t.Setenv("LD_LIBRARY_PATH", libraries)
	c := Spawn(t, Flags{Servers: 2})
	if version := c.Run("version"); !strings.Contains(version, "libibverbs") {
		t.Fatalf("the library is not missed: %s", version)
	}
	load := &cargo{tree: goSource(t, "net"), size: 150<<20 + 12345}
	if *full {
		load = &cargo{tree: goSource(t, ""), size: 5 << 30}
	}
	for _, options := range []string{"transport=tcp", "transport=tcp,direct_io"} {
		m := c.Mount(options)
		load.store(t, m.Dir)
		restart(c, m)
		load.compare(t, m.Dir)
		c.Run("fsck")
		c.Run("rm", "-r", "/tree", "/large")
		m.Stop()
	}
}
