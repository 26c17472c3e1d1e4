package backup

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

// The copy is a snapshot of a gfmd that goes on in the same run, and is later killed.
func TestAMountFromTheLostFutureIsRefused(t *testing.T) {
	t.Parallel()
	c := Spawn(t, Flags{InMemory: true, Meta: []string{"--listen", ownAddress(), "--client-lease", "2s", "--seal-after", "200ms"}})
	m, store, saved := c.Mount(), filepath.Join(c.Dir, "gfmd", "meta"), filepath.Join(c.Dir, "saved")
	Check(t, os.WriteFile(m.Dir+"/old", []byte("old"), 0o644))
	c.Meta.Signal(syscall.SIGSTOP)
	Eventually(t, "gfmd stands still", func() bool {
		return strings.Contains(string(Must(os.ReadFile(fmt.Sprint("/proc/", c.Meta.PID(), "/status")))(t)), "(stopped)")
	})
	Check(t, exec.Command("cp", "-a", store, saved).Run())
	c.Meta.Signal(syscall.SIGCONT)
	f := Must(os.Create(m.Dir + "/new"))(t)
	defer f.Close()
	Must(f.WriteString("new"))(t)
	Check(t, f.Sync())
	// By the third moment that the gfsd hears of, the mount has renewed its lease too.
	for range 3 {
		since := time.Now()
		Eventually(t, "the gfsd has heard", func() bool {
			Check(t, os.Chtimes(m.Dir, since, since))
			return momentOf(t, filepath.Join(c.Dir, "s0")).After(since)
		})
	}
	c.Meta.Kill()
	Check(t, errors.Join(os.RemoveAll(store), os.Rename(saved, store)))
	c.Meta.Start()

	other := c.Mount()
	Check(t, os.WriteFile(other.Dir+"/other", []byte("other"), 0o644))
	_, err := f.WriteAt([]byte("wrong"), 0)
	if err = errors.Join(err, f.Sync()); err == nil {
		t.Fatal("a file that the store does not know can be written")
	}
	for _, name := range []string{"old", "new", "other"} {
		if _, err := os.ReadFile(m.Dir + "/" + name); !errors.Is(err, syscall.ESTALE) {
			t.Errorf("reading %s through the old mount: %v", name, err)
		}
	}
	Eventually(t, "the mount says why", func() bool { return strings.Contains(m.Output(), "mount again") })
	if out := c.Run("fsck", "--repair"); !strings.Contains(out, "kept in /lost+found/") {
		t.Fatal(out)
	}
	kept := Must(filepath.Glob(other.Dir + "/lost+found/*"))(t)
	for path, want := range map[string]string{other.Dir + "/old": "old", other.Dir + "/other": "other", kept[0]: "new"} {
		equal(t, path, string(Must(os.ReadFile(path))(t)), want)
	}
}
