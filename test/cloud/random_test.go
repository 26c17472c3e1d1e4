package cloud

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var (
	seed   = flag.Uint64("seed", 1, "the seed of the random changes")
	rounds = flag.Int("rounds", 5, "how many runs of them to compare")
)

// shuffler changes a small tree at random. Many changes are refused, which is fine.
type shuffler struct {
	*rand.Rand
	t   *testing.T
	top string
}

func (s shuffler) change() {
	paths := []string{s.top + "/none"}
	dirs := []string{s.top}
	tc.Check(s.t, filepath.WalkDir(s.top, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != s.top {
			if paths = append(paths, path); entry.IsDir() {
				dirs = append(dirs, path)
			}
		}
		return err
	}))
	old, other := paths[s.IntN(len(paths))], paths[s.IntN(len(paths))]
	fresh := fmt.Sprintf("%s/%c", dirs[s.IntN(len(dirs))], 'a'+s.IntN(5))
	at, n := s.Int64N(3*mebibyte), 1+s.IntN(1<<s.IntN(21))
	edit := func(path string, do func(*os.File) error) error {
		f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o644)
		if err != nil {
			return err
		}
		tc.Check(s.t, errors.Join(do(f), f.Close()))
		return nil
	}
	write := func(f *os.File) error { _, err := f.WriteAt(tc.Bytes(s.Uint64(), n), at); return err }
	changes := []func() error{
		func() error { return os.Mkdir(fresh, 0o755) },
		func() error { return edit(fresh, write) },
		func() error { return edit(old, write) },
		func() error { return edit(old, func(f *os.File) error { return f.Truncate(at) }) },
		func() error {
			return edit(old, func(f *os.File) error {
				return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at, int64(n))
			})
		},
		func() error { return syscall.Rename(old, fresh) },
		func() error { return unix.Renameat2(unix.AT_FDCWD, old, unix.AT_FDCWD, other, unix.RENAME_EXCHANGE) },
		func() error { return os.Link(old, fresh) },
		func() error { return os.Symlink("nowhere", fresh) },
		func() error { return os.Remove(old) },
		func() error { return unix.Lsetxattr(old, "user.x", tc.Bytes(s.Uint64(), 1+n%100), 0) },
		func() error {
			return edit(fresh, func(f *os.File) error { return errors.Join(write(f), os.Remove(fresh), write(f)) })
		},
	}
	if err := changes[s.IntN(len(changes))](); errors.Is(err, syscall.EIO) {
		s.t.Fatal(err)
	}
}

func TestRandomChangesReachExportsAndAttachedTrees(t *testing.T) {
	s := newSite(t, tc.Flags{Servers: 2})
	dir := s.Mount().Dir + "/t"
	luck := shuffler{rand.New(rand.NewPCG(*seed, 0)), t, dir}
	for range 40 {
		luck.change()
	}
	// Changes go on while the existing files are taken in, and during runs.
	added := s.Background("cloud", "add", "/t", url, "--endpoint", s.s3.Endpoint, "--window", "1s", "--keep", "3")
	for range 40 {
		luck.change()
	}
	added()
	s.sync()
	other := join(t, s.s3, tc.Flags{})
	other.bring("attach")
	attached := other.Mount("attr_cache=0s").Dir + "/t"
	for round := range *rounds {
		for range 30 {
			luck.change()
		}
		s.sync()
		want := portrait(t, dir)
		alike(t, s.export(0), want)
		other.sync()
		if alike(t, attached, want); round%2 == 0 {
			s.Run("cloud", "release", "/t")
		}
	}
	s.Run("fsck")
}
