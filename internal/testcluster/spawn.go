package testcluster

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/pb"
)

// Flags adjusts a cluster of processes.
type Flags struct {
	// Servers is the number of gfsd, named as in Options: one, by default.
	Servers int
	// Meta and Data are further flags for gfmd, and for each gfsd.
	Meta, Data []string
	// InMemory keeps the data on tmpfs, where syncs are free.
	InMemory bool
	// ChunkSize, if set, is the policy of the top directory.
	ChunkSize uint32
	// Dir, if set, takes the place of a new directory, and may hold an earlier cluster's.
	Dir string
}

// Processes is a cluster in which each server is a process. Its tests call Main.
type Processes struct {
	// Dir holds everything. Other users can search it.
	Dir        string
	ConfigFile string
	Meta       *Process
	Servers    []*Process

	t     testing.TB
	flags Flags
}

// TempDir is t.TempDir, but open to other users, and on tmpfs if asked.
func TempDir(t testing.TB, inMemory bool) string {
	t.Helper()
	parent := ""
	if inMemory {
		parent = "/dev/shm"
	}
	dir := Must(os.MkdirTemp(parent, "furrow-test-"))(t)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Check(t, os.Chmod(dir, 0o755))
	return dir
}

// Spawn returns a cluster that stops when the test ends.
func Spawn(t testing.TB, flags Flags) *Processes {
	t.Helper()
	c := &Processes{Dir: flags.Dir, t: t, flags: flags}
	if c.Dir == "" {
		c.Dir = TempDir(t, flags.InMemory)
	}
	c.ConfigFile = filepath.Join(c.Dir, "gfmd", config.FileName)
	c.Meta = NewProcess(t, slices.Concat([]string{Binary(), "gfmd", "--dir", filepath.Dir(c.ConfigFile), "--listen", "127.0.0.1:0"}, flags.Meta)...).Start()
	for range max(flags.Servers, 1) {
		c.AddServer()
	}
	if flags.ChunkSize != 0 {
		setPolicy(t, c.Admin().Engine, "/", &pb.PolicyRequest{ChunkSize: &flags.ChunkSize})
	}
	return c
}

// AddServer starts one more gfsd.
func (c *Processes) AddServer(flags ...string) *Process {
	c.t.Helper()
	name := Name(len(c.Servers))
	args := []string{Binary(), "gfsd", "--config", c.ConfigFile, "--dir", filepath.Join(c.Dir, name), "--name", name, "--domain", name}
	c.Servers = append(c.Servers, NewProcess(c.t, slices.Concat(args, c.flags.Data, flags)...).Start())
	return c.Servers[len(c.Servers)-1]
}

// Mounted is a mount, in a process of its own.
type Mounted struct {
	*Process
	Dir string
}

// Mount mounts the cluster on a new directory, with options as for -o. As root
// it lets other users in.
func (c *Processes) Mount(options ...string) Mounted {
	c.t.Helper()
	if unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil {
		Missing(c.t, "access to /dev/fuse")
	}
	if os.Geteuid() == 0 {
		options = append(options, "allow_other")
	}
	dir := Must(os.MkdirTemp(c.Dir, "mount-"))(c.t)
	c.t.Cleanup(func() { Unmount(dir) })
	return Mounted{NewProcess(c.t, Binary(), "mount", "--config", c.ConfigFile, "-o", strings.Join(options, ","), dir).Start(), dir}
}

// Unmount clears away a mount whose process was killed. It does nothing if there is none.
func Unmount(dir string) {
	if errors.Is(unix.Unmount(dir, unix.MNT_DETACH), unix.EPERM) {
		_ = exec.Command("fusermount3", "-uzq", dir).Run()
	}
}

// Try runs a furrow command against the cluster.
func (c *Processes) Try(args ...string) (stdout, stderr string, status int) {
	var out, errs bytes.Buffer
	cmd := exec.Command(Binary(), args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), config.Variable+"="+c.ConfigFile), &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		return "", err.Error(), -1
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

// Run is Try for a command that must succeed. It returns the output.
func (c *Processes) Run(args ...string) string {
	c.t.Helper()
	stdout, stderr, status := c.Try(args...)
	if status != 0 {
		c.t.Fatalf("furrow %s: status %d\n%s%s", strings.Join(args, " "), status, stdout, stderr)
	}
	return stdout
}

// Background is Try without waiting. It returns what waits.
func (c *Processes) Background(args ...string) (wait func() (stderr string, status int)) {
	var stderr string
	var status int
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, stderr, status = c.Try(args...)
	}()
	return func() (string, int) { <-done; return stderr, status }
}
