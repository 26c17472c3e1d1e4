// Package access tests credentials, their limits, and encryption.
package access

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

func TestMain(m *testing.M) { Main(m) }

type cluster struct {
	*Processes
	t *testing.T
}

func spawn(t *testing.T, flags Flags) cluster {
	t.Parallel()
	flags.InMemory = true
	return cluster{Spawn(t, flags), t}
}

// issue returns the same cluster, as the holder of a new credential has it.
func (c cluster) issue(role, name string, flags ...string) cluster {
	c.t.Helper()
	holder := *c.Processes
	holder.ConfigFile = filepath.Join(c.t.TempDir(), name+".toml")
	c.Run(append([]string{"credential", "issue", role, name, holder.ConfigFile}, flags...)...)
	return cluster{&holder, c.t}
}

// copied returns a holder of the file as it is now.
func (c cluster) copied() cluster {
	holder := *c.Processes
	holder.ConfigFile = filepath.Join(c.t.TempDir(), "copy.toml")
	Check(c.t, os.WriteFile(holder.ConfigFile, Must(os.ReadFile(c.ConfigFile))(c.t), 0o600))
	return cluster{&holder, c.t}
}

func (c cluster) refuses(want string, args ...string) {
	c.t.Helper()
	if _, stderr, status := c.Try(args...); status == 0 || !strings.Contains(stderr, want) {
		c.t.Errorf("furrow %q: status %d, %q; want %q", args, status, stderr, want)
	}
}

func (c cluster) restartMeta() {
	c.Meta.Stop()
	c.Meta.Start()
}

func is(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }
