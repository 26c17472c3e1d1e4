// Package cli tests the command line, from the built binary.
package cli

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/config"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestMain(m *testing.M) {
	if err := os.Unsetenv(config.Variable); err != nil {
		panic(err)
	}
	tc.Main(m)
}

// shell runs commands against one cluster.
type shell struct {
	*tc.Processes
	t *testing.T
}

func spawn(t *testing.T, flags tc.Flags) shell {
	t.Parallel()
	flags.InMemory = true
	return shell{tc.Spawn(t, flags), t}
}

// using returns a shell for a cluster that runs already. An empty name means none.
func using(t *testing.T, configFile string) shell {
	return shell{&tc.Processes{ConfigFile: configFile}, t}
}

func (s shell) expect(status int, args []string) (stdout, stderr string) {
	s.t.Helper()
	stdout, stderr, got := s.Try(args...)
	if got != status {
		s.t.Fatalf("furrow %q: status %d, want %d\n%s%s", args, got, status, stdout, stderr)
	}
	return stdout, stderr
}

// ok runs a command that must succeed, and returns its output.
func (s shell) ok(args ...string) string {
	s.t.Helper()
	stdout, _ := s.expect(0, args)
	return stdout
}

// fails runs a command that must end with status, and say want on standard error.
func (s shell) fails(status int, want string, args ...string) {
	s.t.Helper()
	stdout, stderr := s.expect(status, args)
	s.t.Logf("furrow %q\n%s", args, stderr)
	if contains(s.t, stderr, "furrow: ", want); strings.Contains(stdout, "ready") {
		s.t.Errorf("furrow %q said %q", args, stdout)
	}
}

// write stores data through standard input.
func (s shell) write(path string, data []byte) {
	s.t.Helper()
	cmd := exec.Command(tc.Binary(), "put", "--config", s.ConfigFile, "-", path)
	cmd.Stdin = bytes.NewReader(data)
	if out, err := cmd.CombinedOutput(); err != nil || len(out) > 0 {
		s.t.Fatalf("put %q: %v\n%s", path, err, out)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %#v, want %#v", got, want)
	}
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	tc.Check(t, json.Unmarshal([]byte(text), &value))
	return value
}

// fields checks that an object has exactly the fields in want, none of them null.
func fields(t *testing.T, text, want string) map[string]json.RawMessage {
	t.Helper()
	object := decode[map[string]json.RawMessage](t, text)
	maps.DeleteFunc(object, func(_ string, value json.RawMessage) bool { return string(value) == "null" })
	if !slices.Equal(slices.Sorted(maps.Keys(object)), slices.Sorted(strings.FieldsSeq(want))) {
		t.Errorf("got %s, want the fields %s", text, want)
	}
	return object
}
