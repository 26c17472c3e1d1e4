package formats

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// The tree with a history has what the other lacks: pages above the leaves and shared
// between runs, a chunk of several pieces, a cut, and several owners.
const (
	historyPrefix = "history"
	longNames     = 300
	cutAt         = 5000
)

var (
	historyURL = testbucket.URL(historyPrefix)
	pieces     = node{names: []string{"pieces"}, size: 13 * mebibyte, data: [][2]int64{{4*mebibyte - block, 4*mebibyte + block}, {12 * mebibyte, 12*mebibyte + block}}}
	cut        = node{names: []string{"cut"}, size: 3 * block, data: [][2]int64{{0, 3 * block}}}
)

func longName(i int) string { return fmt.Sprintf("%s%03d", strings.Repeat("n", 250), i) }

// writeHistory leaves the tree restored as /restored, and attached as /attached.
func writeHistory(t *testing.T, c *tc.Processes, mount, endpoint string) {
	top := mount + "/history/"
	c.Run("mkdir", "-p", "/history/names")
	c.Run("policy", "set", "/history", "chunk_size=16MiB")
	for i := range longNames {
		tc.Check(t, os.WriteFile(top+"names/"+longName(i), nil, 0o644))
	}
	pieces.write(t, top+"pieces")
	cut.write(t, top+"cut")
	c.Run("cloud", "add", "/history", historyURL, "--endpoint", endpoint, "--window", "24h")
	c.Run("cloud", "release", "/history/cut")
	// What lies beyond the cut must not show when the file grows again.
	tc.Check(t, errors.Join(os.Truncate(top+"cut", cutAt), os.Truncate(top+"cut", cut.size)))
	c.Run("cloud", "sync", "/history")
	c.Run("cloud", "remove", "--abandon", "/history")
	c.Run("rm", "-r", "/history")
	// Their windows are overdue whenever the fixture is opened.
	c.Run("cloud", "restore", historyURL, "/restored", "--endpoint", endpoint, "--window", "1m")
	c.Run("cloud", "attach", historyURL, "/attached", "--endpoint", endpoint, "--window", "1m")
}

func checkHistory(t *testing.T, top string, cutAt int) {
	t.Helper()
	names := tc.Must(os.ReadDir(top + "/names"))(t)
	tc.Equal(t, "the number of names", len(names), longNames)
	for i, entry := range names {
		tc.Equal(t, "a name", entry.Name(), longName(i))
	}
	tc.Same(t, "pieces", tc.Must(os.ReadFile(top+"/pieces"))(t), pieces.content())
	want := cut.content()
	clear(want[cutAt:])
	tc.Same(t, "cut", tc.Must(os.ReadFile(top+"/cut"))(t), want)
}
