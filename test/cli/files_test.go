package cli

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestNames(t *testing.T) {
	s := spawn(t, tc.Flags{})
	equal(t, s.ok("ls", "--json"), `{"entries":[]}`+"\n")
	s.fails(1, "/a/b: no such file", "mkdir", "/a/b", "/d")
	s.ok("mkdir", "-p", "/a/b", "/d")
	s.write("/f", []byte("hello"))
	s.ok("mv", "/f", "/g")
	s.ok("mv", "/g", "/a")
	equal(t, s.ok("ls"), "a\nd\n")
	if long := s.ok("ls", "-l", "/a"); !regexp.MustCompile(`^drwx.* b\n-rw-\S+ +1 +\d+ +\d+ +5 +[\d-]+ [\d:]+ +g\n$`).MatchString(long) {
		t.Errorf("ls -l printed:\n%s", long)
	}
	contains(t, s.ok("stat", "/a/g", "/d"), "5 (", "directory")
	const description = "name path type size allocated_bytes mode uid gid links inode atime mtime ctime"
	equal(t, string(fields(t, s.ok("stat", "--json", "/a/g"), description)["size"]), "5")
	equal(t, string(fields(t, string(decode[struct{ Entries []json.RawMessage }](t, s.ok("ls", "--json", "/a")).Entries[0]), description)["type"]), `"directory"`)
	for _, args := range [][]string{{"ls", "/a/"}, {"ls", "/a/g"}, {"stat", "/a/g"}} {
		contains(t, s.ok(append(args, "--json")...), `"name":"g","path":"/a/g"`)
	}

	stdout, stderr := s.expect(1, []string{"cat", "/nothing", "/a/g", "/d"})
	equal(t, stdout, "hello")
	contains(t, stderr, "/nothing: no such file", "/d: is a directory")
	s.fails(1, "/nothing: no such file", "ls", "/nothing")
	s.fails(1, "cannot move into itself", "mv", "/a", "/a/b")
	s.fails(1, "-r removes it", "rm", "/a")
	s.fails(1, "cannot be removed", "rm", "-r", "/")
	s.fails(1, "/nothing: no such file", "rm", "-r", "/nothing")
	s.ok("rm", "-rf", "/a", "/nothing", "/d")
	equal(t, s.ok("ls"), "")
}

func TestControlCharactersNeverReachTheTerminal(t *testing.T) {
	s := spawn(t, tc.Flags{})
	c := tc.Dial(t, s.ConfigFile, nil)
	for _, name := range []string{"a\x1b[2J", "b\nFORGED", "c\r\t\x7f", "d\u009b\u202e\U000e0001", "e\x9b\xff"} {
		tc.Check(t, errors.Join(c.Mkdir(t.Context(), name, 0o755), c.Symlink(t.Context(), name, name+"/link")))
		for _, args := range [][]string{
			{"ls"}, {"ls", "-l", name}, {"ls", "--json"}, {"stat", name}, {"stat", "--json", name + "/link"}, {"quota", "set", name, "files=9"},
			{"cat", name, name}, {"rm", name}, {"where", name}, {"mv", name, name + "/x"}, {"drain", name}, {name},
		} {
			stdout, stderr, _ := s.Try(args...)
			raw := func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }
			if out := stdout + stderr; out == "" || !utf8.ValidString(out) || strings.ContainsFunc(out, raw) || strings.Contains(out, "\nFORGED") {
				t.Errorf("furrow %q printed %q", args, out)
			}
		}
		got := decode[struct {
			Name  string
			Exact []byte `json:"name_base64"`
		}](t, s.ok("stat", "--json", name))
		if got.Name != name && string(got.Exact) != name {
			t.Errorf("JSON gives %q as %q", name, got)
		}
	}
}
