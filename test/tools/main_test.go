// Package tools runs real programs on one mount, and checks their work on another.
package tools

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestMain(m *testing.M) { tc.Main(m) }

// onTwoMounts runs a test with the page cache and without.
func onTwoMounts(t *testing.T, commands []string, test func(t *testing.T, a, b string)) {
	tc.NeedCommands(t, commands...)
	for _, option := range []string{"defaults", "direct_io"} {
		t.Run(option, func(t *testing.T) {
			t.Parallel()
			cluster := tc.Spawn(t, tc.Flags{InMemory: true, Servers: 2})
			cluster.Run("policy", "set", "/", "chunk_size=4MiB", "replicas=2")
			test(t, cluster.Mount(option).Dir, cluster.Mount(option).Dir)
		})
	}
}

// run returns the output of a script that must succeed in dir.
func run(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	output, err := try(dir, script, args...)
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return output
}

// try leaves changing the directory to the shell: Go stands still between fork and exec.
func try(dir, script string, args ...string) (string, error) {
	cmd := exec.Command("sh", append([]string{"-ec", `cd "$0"; ` + script, dir}, args...)...)
	cmd.Env = append(os.Environ(), "LC_ALL=C", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1",
		"GIT_AUTHOR_NAME=test", "GIT_AUTHOR_EMAIL=test@example.org", "GIT_COMMITTER_NAME=test", "GIT_COMMITTER_EMAIL=test@example.org")
	output, err := cmd.CombinedOutput()
	return string(bytes.TrimSpace(output)), err
}

func expect(t *testing.T, dir, script, want string, args ...string) {
	t.Helper()
	if got := run(t, dir, script, args...); got != strings.TrimSpace(want) {
		t.Fatalf("%s: got\n%s\nwant\n%s", script, got, want)
	}
}
