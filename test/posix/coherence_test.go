package posix

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/timing"
)

func TestGoFuseSuite(t *testing.T) {
	everyStore(t, func(t *testing.T, cluster *tc.Processes, option string) {
		mount := cluster.Mount(option)
		for name, test := range posixtest.All {
			// That one expects two fcntl locks of one process to conflict.
			if name != "FcntlFlockLocksFile" {
				t.Run(name, func(t *testing.T) { test(t, tc.Must(os.MkdirTemp(mount.Dir, name))(t)) })
			}
		}
	})
}

func TestCoherence(t *testing.T) {
	everyStore(t, each(map[string]twoMounts{
		"ReopenSeesEachClose":           reopenSeesEachClose,
		"OpenSeesFsync":                 openSeesFsync,
		"ReopenSeesAReplacedName":       reopenSeesAReplacedName,
		"OpenAfterARemoteRename":        openAfterARemoteRename,
		"OpenAfterAParentIsSwapped":     openAfterAParentIsSwapped,
		"OpenAfterASymlinkIsSwapped":    openAfterASymlinkIsSwapped,
		"OpenAfterARemoteChmod":         openAfterARemoteChmod,
		"CreateAfterARemoteUnlink":      createAfterARemoteUnlink,
		"DescriptorsAgreeBeforeClose":   descriptorsAgreeBeforeClose,
		"NeighbouringBytes":             neighbouringBytes,
		"DisjointRanges":                disjointRanges,
		"OpenFileOutlivesARemoteUnlink": openFileOutlivesARemoteUnlink,
		"RacingMkdirKeepsEveryFile":     racingMkdirKeepsEveryFile,
		"NamesAreBytes":                 namesAreBytes,
		"OpensRacingRenamesNeverFail":   opensRacingRenamesNeverFail,
		"OpenAfterAFailedOpen":          openAfterAFailedOpen,
		"WorkInARenamedDirectory":       workInARenamedDirectory,
		"SimultaneousOpensSeeNewData":   simultaneousOpensSeeNewData,
		"RewritingNeverShowsZeros":      rewritingNeverShowsZeros,
		"MtimeSetBeforeCloseStays":      mtimeSetBeforeCloseStays,
	}))
}

func reopenSeesEachClose(t *testing.T, a, b string) {
	for _, content := range []string{"one", "one two", "ONE TWO", "1"} {
		write(t, a+"/f", content)
		tc.Equal(t, "content", read(t, b+"/f"), content)
	}
}

func openSeesFsync(t *testing.T, a, b string) {
	f := create(t, a+"/f")
	for _, content := range []string{"one", "two", "three"} {
		tc.Must(f.WriteAt([]byte(content), 0))(t)
		tc.Check(t, f.Sync())
		tc.Equal(t, "content", read(t, b+"/f"), content)
	}
}

func reopenSeesAReplacedName(t *testing.T, a, b string) {
	for i := range 20 {
		write(t, a+"/new", fmt.Sprint(i))
		if i%2 == 1 {
			read(t, b+"/new") // both names are cached
		}
		tc.Check(t, os.Rename(a+"/new", a+"/f"))
		tc.Equal(t, "content", read(t, b+"/f"), fmt.Sprint(i))
	}
}

func openAfterARemoteRename(t *testing.T, a, b string) {
	write(t, a+"/0", "text")
	for i := range 10 {
		old, next := fmt.Sprint("/", i), fmt.Sprint("/", i+1)
		tc.Equal(t, "content", read(t, b+old), "text")
		tc.Check(t, os.Rename(a+old, a+next))
		fails(t, "open the old name", errorOf(os.ReadFile(b+old)), unix.ENOENT)
	}
}

func openAfterAParentIsSwapped(t *testing.T, a, b string) {
	for i := range 10 {
		own := fmt.Sprint("/sub/only", i)
		tc.Check(t, os.MkdirAll(a+"/new/sub", 0o755))
		write(t, a+"/new/sub/f", fmt.Sprint(i))
		write(t, a+"/new"+own, "own")
		if i > 0 {
			tc.Check(t, os.Rename(a+"/d", fmt.Sprint(a, "/old", i)))
		}
		tc.Check(t, os.Rename(a+"/new", a+"/d"))
		switch i % 3 {
		case 1:
			tc.Equal(t, "a name that is new", read(t, b+"/d"+own), "own")
		case 2:
			write(t, b+"/d/sub/made", "made")
			tc.Equal(t, "a file made there", read(t, a+"/d/sub/made"), "made")
		}
		tc.Equal(t, "content", read(t, b+"/d/sub/f"), fmt.Sprint(i))
	}
}

func openAfterASymlinkIsSwapped(t *testing.T, a, b string) {
	for i := range 10 {
		release := fmt.Sprint("release", i)
		tc.Check(t, os.Mkdir(a+"/"+release, 0o755))
		write(t, a+"/"+release+"/f", release)
		tc.Check(t, os.Symlink(release, a+"/next"))
		tc.Check(t, os.Rename(a+"/next", a+"/current"))
		tc.Equal(t, "content", read(t, b+"/current/f"), release)
	}
}

func openAfterARemoteChmod(t *testing.T, a, b string) {
	tc.NeedRoot(t)
	write(t, a+"/f", "secret")
	tc.Check(t, asNobody("cat", b+"/f").Run())
	tc.Check(t, os.Chmod(a+"/f", 0o600))
	if out, err := asNobody("cat", b+"/f").CombinedOutput(); err == nil {
		t.Fatalf("another user still reads %q", out)
	}
}

func createAfterARemoteUnlink(t *testing.T, a, b string) {
	for i := range 10 {
		flags := os.O_WRONLY | os.O_CREATE | []int{0, os.O_EXCL}[i%2]
		f := open(t, b+"/f", flags)
		tc.Must(fmt.Fprint(f, i))(t)
		tc.Check(t, f.Close())
		tc.Equal(t, "content", read(t, a+"/f"), fmt.Sprint(i))
		tc.Check(t, os.Remove(a+"/f"))
	}
}

func descriptorsAgreeBeforeClose(t *testing.T, a, _ string) {
	write(t, a+"/f", "old")
	reader, writer := open(t, a+"/f", os.O_RDONLY), open(t, a+"/f", os.O_RDWR)
	tc.Equal(t, "before", start(t, reader), "old")
	tc.Must(writer.WriteString("newer"))(t)
	tc.Equal(t, "after", start(t, reader), "newer")
	tc.Equal(t, "size", stat(t, a+"/f").Size, 5)
}

// interleave has the two mounts write every other piece of want.
func interleave(t *testing.T, a, b string, want []byte, piece int) {
	fill := func(dir string, turn int) func() error {
		f := create(t, dir+"/f")
		return func() error {
			return errors.Join(repeat(len(want)/piece/2, func(i int) error {
				offset := (2*i + turn) * piece
				return errorOf(f.WriteAt(want[offset:][:piece], int64(offset)))
			})(), f.Close())
		}
	}
	together(t, fill(a, 0), fill(b, 1))
	for _, dir := range []string{a, b} {
		tc.Same(t, dir, []byte(read(t, dir+"/f")), want)
	}
}

func neighbouringBytes(t *testing.T, a, b string) {
	interleave(t, a, b, append(bytes.Repeat([]byte{'A'}, 47*200), tc.Bytes(1, 47*200)...), 47)
}

func disjointRanges(t *testing.T, a, b string) { interleave(t, a, b, tc.Bytes(2, 40*300_001), 300_001) }

func openFileOutlivesARemoteUnlink(t *testing.T, a, b string) {
	f := create(t, a+"/f")
	tc.Must(f.WriteString("before "))(t)
	tc.Check(t, f.Sync())
	tc.Check(t, os.Remove(b+"/f"))
	time.Sleep(timing.Default().ReapAfter + timing.Tick) // a file that nobody held would be gone by now
	tc.Must(f.WriteString("after"))(t)
	tc.Check(t, f.Sync())
	tc.Equal(t, "content", start(t, f), "before after")
	tc.Equal(t, "links", fstat(t, f).Nlink, 0)
}

func racingMkdirKeepsEveryFile(t *testing.T, a, b string) {
	fill := func(dir, name string) func() error {
		return repeat(200, func(i int) error {
			sub := fmt.Sprint(dir, "/d/", i)
			return errors.Join(os.MkdirAll(sub, 0o755), os.WriteFile(sub+"/"+name, nil, 0o644))
		})
	}
	together(t, fill(a, "a"), fill(b, "b"))
	tc.Equal(t, "files", len(tc.Must(filepath.Glob(a+"/d/*/*"))(t)), 400)
}

func namesAreBytes(t *testing.T, a, b string) {
	names := []string{"\xff\n%?", "\u00e9", "e\u0301", "Case", "case", " ", strings.Repeat("n", 255)}
	for _, name := range names {
		write(t, a+"/"+name, name)
	}
	entries := tc.Must(os.ReadDir(b))(t)
	tc.Equal(t, "entries", len(entries), len(names))
	for _, entry := range entries {
		tc.Equal(t, "content", read(t, b+"/"+entry.Name()), entry.Name())
	}
}

func mtimeSetBeforeCloseStays(t *testing.T, a, b string) {
	f, stamp := create(t, a+"/f"), time.Unix(0, 1_234_567_890_123_456_789)
	tc.Must(f.WriteString("data"))(t)
	tc.Check(t, os.Chtimes(a+"/f", stamp, stamp))
	tc.Check(t, f.Close())
	tc.Equal(t, "content", read(t, b+"/f"), "data")
	st := stat(t, b+"/f")
	tc.Equal(t, "mtime", st.Mtim.Nano(), stamp.UnixNano())
	tc.Equal(t, "atime after a read", st.Atim.Nano(), stamp.UnixNano())
}

// An open that the kernel had to retry must not make the thread's next one trust its cache.
func openAfterAFailedOpen(t *testing.T, a, b string) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for i := range 5 {
		write(t, a+"/gone", "")
		write(t, a+"/f", "old")
		read(t, b+"/gone")
		read(t, b+"/f")
		write(t, a+"/new", fmt.Sprint(i))
		tc.Check(t, errors.Join(os.Rename(a+"/new", a+"/f"), os.Remove(a+"/gone")))
		fails(t, "open the removed name", errorOf(os.ReadFile(b+"/gone")), unix.ENOENT)
		tc.Equal(t, "content", read(t, b+"/f"), fmt.Sprint(i))
	}
}

// The names above a working directory are not walked, so their changes must not show as ESTALE.
func workInARenamedDirectory(t *testing.T, a, b string) {
	for i := range 8 {
		name := fmt.Sprint("/", i)
		write(t, mkdir(t, b+name)+"/gone", "")
		write(t, b+name+"/stays", "")
		dir := fd(open(t, b+name, os.O_RDONLY))
		tc.Check(t, errors.Join(os.Remove(a+name+"/gone"), os.Rename(a+name, a+name+"moved")))
		for j := range 8 {
			file := []string{"gone", "absent", "stays", fmt.Sprint("new", j)}[(i+j)%4]
			f, err := unix.Openat(dir, file, unix.O_CLOEXEC|[]int{0, 0, 0, unix.O_CREAT}[(i+j)%4], 0o644)
			if (i+j)%4 < 2 {
				fails(t, file, err, unix.ENOENT)
			} else {
				tc.Check(t, errors.Join(err, unix.Close(f)))
			}
		}
	}
}

// Only one of the opens need drop the kernel's pages, but none may read before it has.
func simultaneousOpensSeeNewData(t *testing.T, a, b string) {
	f, stamp := create(t, a+"/f"), time.Unix(1e9, 0)
	for i := range 60 {
		want := tc.Bytes(uint64(i), 64*block)
		tc.Must(f.WriteAt(want, 0))(t)
		// With size and mtime as before, the kernel notices nothing by itself.
		tc.Check(t, errors.Join(os.Chtimes(a+"/f", stamp, stamp), f.Sync()))
		reader := func() error {
			got, err := os.ReadFile(b + "/f")
			if err == nil && !bytes.Equal(got, want) {
				err = fmt.Errorf("old data in round %d", i)
			}
			return err
		}
		together(t, slices.Repeat([]func() error{reader}, 6)...)
	}
}

func rewritingNeverShowsZeros(t *testing.T, a, b string) {
	write(t, a+"/f", "x")
	reader, got := open(t, b+"/f", os.O_RDONLY), make([]byte, 2*mebibyte)
	_, written := onThread(repeat(60, func(i int) error {
		return os.WriteFile(a+"/f", bytes.Repeat([]byte{'x'}, 1+i*700_001%len(got)), 0o644)
	}))
	for i := 0; len(written) == 0; i++ {
		if i%3 == 0 {
			tc.Check(t, open(t, b+"/f", os.O_RDONLY).Close())
		}
		count := tc.Must(unix.Pread(fd(reader), got, 0))(t)
		tc.Same(t, "a read", got[:count], bytes.Repeat([]byte{'x'}, count))
	}
	tc.Check(t, <-written)
}

func opensRacingRenamesNeverFail(t *testing.T, a, b string) {
	write(t, mkdir(t, a+"/d")+"/f", "whole")
	write(t, mkdir(t, a+"/e")+"/f", "whole")
	reader := func(path string) func() error {
		return repeat(300, func(int) error {
			text, err := os.ReadFile(b + path)
			if err == nil && string(text) != "whole" {
				err = fmt.Errorf("read %q", text)
			}
			return err
		})
	}
	together(t, reader("/d/f"), reader("/e/f"), repeat(150, func(int) error {
		return errors.Join(os.WriteFile(a+"/new", []byte("whole"), 0o644), os.Rename(a+"/new", a+"/d/f"),
			unix.Renameat2(unix.AT_FDCWD, a+"/d", unix.AT_FDCWD, a+"/e", unix.RENAME_EXCHANGE))
	}))
}
