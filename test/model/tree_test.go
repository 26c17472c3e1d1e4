package model

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// describe gives what two file systems must agree on. A directory's size is
// each one's own affair.
func describe(st *unix.Stat_t) string {
	size := st.Size
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		size = 0
	}
	return fmt.Sprintf("mode %o owner %d:%d links %d size %d device %d", st.Mode, st.Uid, st.Gid, st.Nlink, size, st.Rdev)
}

func getXattr(path, name string, room int) (string, error) {
	value := make([]byte, room)
	n, err := unix.Lgetxattr(path, name, value)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("%d:%x", n, value[:min(n, room)]), nil
}

func listXattrs(path string) ([]string, error) {
	list := make([]byte, 1024)
	n, err := unix.Llistxattr(path, list)
	if err != nil {
		return nil, err
	}
	return slices.Sorted(strings.FieldsFuncSeq(string(list[:n]), func(c rune) bool { return c == 0 })), nil
}

// dump has a line for each name under root, with all that is stored about it.
func dump(t *testing.T, root string) (lines []string) {
	firstName := map[uint64]string{}
	tc.Check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		tc.Check(t, err)
		var st unix.Stat_t
		tc.Check(t, unix.Lstat(path, &st))
		name := path[len(root):]
		if firstName[st.Ino] == "" {
			firstName[st.Ino] = name
		}
		line := fmt.Sprintf("%s = %s: %v %s", name, firstName[st.Ino], entry.Type(), describe(&st))
		switch entry.Type() {
		case 0:
			line += fmt.Sprintf(" %q", tc.Must(os.ReadFile(path))(t))
		case fs.ModeSymlink:
			line += " -> " + tc.Must(os.Readlink(path))(t)
		}
		for _, attribute := range tc.Must(listXattrs(path))(t) {
			line += " " + attribute + "=" + tc.Must(getXattr(path, attribute, 256))(t)
		}
		lines = append(lines, line)
		return nil
	}))
	return append(lines, "the end")
}

func (r *round) sameTree(mount, local string) {
	r.t.Helper()
	got, want := dump(r.t, mount), dump(r.t, local)
	for i := range min(len(got), len(want)) {
		r.agree("the tree", got[i], want[i])
	}
}

// stamps is the state of some paths; zero for one that leads nowhere.
type stamps []unix.Stat_t

func (s *side) stamps(paths []string) stamps {
	all := make(stamps, len(paths))
	for i, path := range paths {
		_ = unix.Lstat(s.at(path), &all[i])
	}
	return all
}

// outwait returns once the kernel's coarse clock has passed the stamps, so that
// any further change to them shows.
func (all stamps) outwait() {
	for _, st := range all {
		var now unix.Timespec
		for unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) == nil && now.Nano() <= st.Ctim.Nano() {
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 200_000}, nil)
		}
	}
}

// since says what the paths are now, and which of their times have changed.
func (all stamps) since(before stamps) (text string) {
	for i, st := range all {
		text += "\n  " + describe(&st)
		if old := before[i]; old.Ino == st.Ino {
			text += fmt.Sprint(" changed: atime ", old.Atim != st.Atim, " mtime ", old.Mtim != st.Mtim, " ctime ", old.Ctim != st.Ctim)
		}
	}
	return text
}
