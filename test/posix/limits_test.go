package posix

import (
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestLimits(t *testing.T) {
	everyStore(t, each(map[string]twoMounts{"Names": nameLimits, "Size": sizeLimit, "Xattrs": xattrLimits, "XattrNames": xattrNameLimits, "Times": timeLimits}))
}

func nameLimits(t *testing.T, a, b string) {
	long := a + "/" + strings.Repeat("n", 256)
	write(t, a+"/f", "")
	fails(t, "create", os.WriteFile(long, nil, 0o644), unix.ENAMETOOLONG)
	fails(t, "mkdir", os.Mkdir(long, 0o755), unix.ENAMETOOLONG)
	fails(t, "stat", errorOf(os.Stat(long)), unix.ENAMETOOLONG)
	fails(t, "rename", os.Rename(a+"/f", long), unix.ENAMETOOLONG)
	fails(t, "link", os.Link(a+"/f", long), unix.ENAMETOOLONG)
	var longest []byte // it holds every byte that a name may
	for c := range byte(255) {
		longest = append(longest, c+1)
	}
	longest['/'-1] = '-'
	write(t, a+"/"+string(longest), "data")
	tc.Equal(t, "the file with the longest name", read(t, b+"/"+string(longest)), "data")
	tc.Equal(t, "the limit that statfs gives", df(t, a).Namelen, 255)
	target := strings.Repeat("t", 4095)
	fails(t, "symlink", os.Symlink(target+"t", a+"/link"), unix.ENAMETOOLONG)
	tc.Check(t, os.Symlink(target, a+"/link"))
	tc.Equal(t, "the longest target", tc.Must(os.Readlink(b+"/link"))(t), target)
	fails(t, "RENAME_WHITEOUT", unix.Renameat2(unix.AT_FDCWD, a+"/f", unix.AT_FDCWD, a+"/g", unix.RENAME_WHITEOUT), unix.EINVAL)
}

func sizeLimit(t *testing.T, a, b string) {
	const largest = 1 << 62
	f := create(t, a+"/f")
	fails(t, "truncate", f.Truncate(largest+1), unix.EFBIG)
	fails(t, "write", errorOf(f.WriteAt([]byte("x"), largest)), unix.EFBIG)
	fails(t, "fallocate", unix.Fallocate(fd(f), 0, largest, 1), unix.EFBIG)
	fails(t, "collapse", unix.Fallocate(fd(f), unix.FALLOC_FL_COLLAPSE_RANGE, 0, block), unix.EOPNOTSUPP)
	tc.Check(t, f.Truncate(largest))
	tc.Check(t, f.Truncate(0))
	tc.Equal(t, "a write across the limit", tc.Must(unix.Pwrite(fd(f), []byte("xy"), largest-1))(t), 1)
	tc.Check(t, f.Close())
	f, last := create(t, b+"/f"), make([]byte, 2)
	tc.Must(f.ReadAt(last, largest-2))(t)
	tc.Equal(t, "the last bytes", string(last), "\x00x")
	tc.Equal(t, "data", runs(t, f), []int64{largest - block, largest})
	tc.Check(t, f.Truncate(0))
}

func xattrLimits(t *testing.T, a, b string) {
	write(t, a+"/f", "")
	value, got := tc.Bytes(9, 64<<10), make([]byte, 64<<10)
	fails(t, "a long name", unix.Setxattr(a+"/f", "user."+strings.Repeat("n", 251), nil, 0), unix.ERANGE)
	fails(t, "a long value", unix.Setxattr(a+"/f", "user.x", make([]byte, len(value)+1), 0), unix.E2BIG)
	for i := range 3 {
		tc.Check(t, unix.Setxattr(a+"/f", fmt.Sprint("user.", i), value, 0))
	}
	fails(t, "too much in all", unix.Setxattr(a+"/f", "user.3", value, 0), unix.ENOSPC)
	tc.Same(t, "the longest value", got[:tc.Must(unix.Getxattr(b+"/f", "user.2", got))(t)], value)
	rest := len(value) - 4*len("user.0\x00")
	fails(t, "a byte too much", unix.Setxattr(a+"/f", "user.3", value[:rest+1], 0), unix.ENOSPC)
	tc.Check(t, unix.Setxattr(a+"/f", "user.3", value[:rest], 0))
	tc.Check(t, unix.Removexattr(a+"/f", "user.0"))
	tc.Check(t, unix.Setxattr(a+"/f", "user.3", value, 0))
}

func xattrNameLimits(t *testing.T, a, b string) {
	write(t, a+"/f", "")
	for _, name := range []string{"other.x", "system.x", "x"} {
		fails(t, name, unix.Setxattr(a+"/f", name, nil, 0), unix.EOPNOTSUPP)
	}
	longest := func(i int) string { return fmt.Sprintf("user.%0250d", i) }
	for i := range 255 {
		tc.Check(t, unix.Setxattr(a+"/f", longest(i), nil, 0))
	}
	fails(t, "too many names", unix.Setxattr(a+"/f", longest(255), nil, 0), unix.ENOSPC)
	tc.Equal(t, "the list's size", tc.Must(unix.Listxattr(b+"/f", make([]byte, 64<<10)))(t), 255*256)
	tc.Check(t, unix.Removexattr(a+"/f", longest(0)))
	tc.Check(t, unix.Setxattr(a+"/f", longest(255), nil, 0))
}

func timeLimits(t *testing.T, a, b string) {
	write(t, a+"/f", "")
	tc.Check(t, unix.UtimesNano(a+"/f", []unix.Timespec{{Sec: -1 << 40}, {Sec: 1 << 40}}))
	st := stat(t, b+"/f")
	tc.Equal(t, "the years", []int{time.Unix(st.Atim.Unix()).UTC().Year(), time.Unix(st.Mtim.Unix()).UTC().Year()}, []int{1677, 2262})
	// Times within two seconds of either end are kept.
	edges := []unix.Timespec{{Sec: math.MinInt64/1_000_000_000 + 1}, {Sec: math.MaxInt64/1_000_000_000 - 1, Nsec: 999_999_999}}
	write(t, a+"/g", "")
	tc.Check(t, unix.UtimesNano(a+"/g", edges))
	st = stat(t, b+"/g")
	tc.Equal(t, "the times", []unix.Timespec{st.Atim, st.Mtim}, edges)
}
