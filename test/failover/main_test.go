// Package failover runs several gfmd on PostgreSQL and on etcd, from the built
// binary, and takes them and the stores' servers away under load.
package failover

import (
	"flag"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/timing"
)

var rounds = flag.Int("rounds", 1, "how often each fault of gfmd is injected under load")

func TestMain(m *testing.M) {
	// These tests mostly wait. A flag on the command line overrides this.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	testbucket.SetEnvironment()
	tc.Main(m)
}

// cluster is one whose gfmd share a store.
type cluster struct {
	*tc.Processes
	t     *testing.T
	metas []*tc.Process
	flags []string
}

func spawn(t *testing.T, store string, flags tc.Flags) *cluster {
	flags.InMemory, flags.Meta = true, append([]string{"--store", store}, flags.Meta...)
	c := &cluster{Processes: tc.Spawn(t, flags), t: t, flags: flags.Meta}
	c.metas = []*tc.Process{c.Meta}
	return c
}

// addStandby starts another gfmd, which running clients and gfsd have yet to learn of.
func (c *cluster) addStandby() *tc.Process {
	c.t.Helper()
	dir := filepath.Join(c.Dir, fmt.Sprint("gfmd", len(c.metas)))
	p := tc.NewProcess(c.t, slices.Concat([]string{tc.Binary(), "gfmd", "--dir", dir, "--listen", "127.0.0.1:0"}, c.flags)...).Start()
	c.metas = append(c.metas, p)
	return p
}

// spreadNews waits for two renewals of every lease.
func spreadNews() { time.Sleep(2 * timing.Poll) }

var readyLine = regexp.MustCompile(`(?m)^ready: gfmd on (\S+),`)

func addressOf(p *tc.Process) string {
	lines := readyLine.FindAllStringSubmatch(p.Output(), -1)
	return lines[len(lines)-1][1]
}

type status struct {
	Gfmd  []struct{ Address, State string }
	Store struct {
		Engine, Address, Host string
		Used                  int64 `json:"used_bytes"`
		Quota                 int64 `json:"quota_bytes"`
	}
	Warnings []string
}

// status waits for an active gfmd.
func (c *cluster) status() status {
	c.t.Helper()
	return tc.Decode[status](c.t, c.Run("status", "--json"))
}

// in returns the gfmd that are in a state.
func (c *cluster) in(state string) (found []*tc.Process) {
	c.t.Helper()
	for _, m := range c.status().Gfmd {
		if i := slices.IndexFunc(c.metas, func(p *tc.Process) bool { return addressOf(p) == m.Address }); m.State == state {
			found = append(found, c.metas[i])
		}
	}
	return found
}

func (c *cluster) active() *tc.Process { return c.in("active")[0] }

// settle waits until all gfmd but one stand by.
func (c *cluster) settle() {
	c.t.Helper()
	tc.Eventually(c.t, "all other gfmd stand by", func() bool { return len(c.in("standby")) == len(c.metas)-1 })
}

func (c *cluster) warns(of string) {
	c.t.Helper()
	tc.Eventually(c.t, "status warns that "+strconv.Quote(of), func() bool { return strings.Contains(strings.Join(c.status().Warnings, "\n"), of) })
}

func (c *cluster) clean() {
	c.t.Helper()
	if found := c.Admin().Fsck(false); len(found) > 0 {
		c.t.Errorf("fsck found %v", found)
	}
}
