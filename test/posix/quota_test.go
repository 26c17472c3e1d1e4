package posix

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// limiter sets a quota on a directory of the mount.
type limiter func(dir string, limits ...string)

func TestQuotas(t *testing.T) {
	everyStore(t, func(t *testing.T, cluster *tc.Processes, option string) {
		mount := cluster.Mount(option).Dir
		limit := func(dir string, limits ...string) {
			cluster.Run(append([]string{"quota", "set", dir[len(mount):]}, limits...)...)
		}
		for name, test := range map[string]func(*testing.T, string, limiter){
			"Bytes": quotaOnBytes, "Files": quotaOnFiles, "Nested": nestedQuotas, "ExistingContent": quotaCountsExistingContent, "Borders": quotaBorders,
		} {
			t.Run(name, func(t *testing.T) { test(t, mkdir(t, mount+"/"+name), limit) })
		}
	})
}

func mkdir(t *testing.T, path string) string {
	t.Helper()
	tc.Check(t, os.Mkdir(path, 0o755))
	return path
}

func df(t *testing.T, dir string) (st unix.Statfs_t) {
	t.Helper()
	tc.Check(t, unix.Statfs(dir, &st))
	return st
}

// fillUp writes until the quota refuses, and returns how much it took.
func fillUp(t *testing.T, path string) int64 {
	t.Helper()
	f, piece := create(t, path), make([]byte, 100_000)
	fails(t, "writing on", repeat(200, func(int) error { return errorOf(f.Write(piece)) })(), unix.EDQUOT)
	tc.Check(t, f.Close())
	return stat(t, path).Size
}

func quotaOnBytes(t *testing.T, dir string, limit limiter) {
	limit(dir, "bytes=3MiB")
	tc.Equal(t, "df's size", df(t, dir).Blocks*block, 3*mebibyte)
	tc.Equal(t, "what fits", fillUp(t, dir+"/f"), 3*mebibyte)
	tc.Equal(t, "df's free blocks", df(t, dir).Bavail, 0)
	tc.Equal(t, "what fits in a second file", fillUp(t, dir+"/g"), 0)

	f := create(t, dir+"/f")
	tc.Must(f.WriteAt([]byte("overwriting takes no room"), mebibyte))(t)
	fails(t, "fallocate", unix.Fallocate(fd(f), 0, 0, 4*mebibyte), unix.EDQUOT)
	tc.Check(t, f.Truncate(1<<30))
	fails(t, "filling a hole", errorOf(f.WriteAt([]byte("x"), 5*mebibyte)), unix.EDQUOT)
	tc.Check(t, f.Truncate(2*mebibyte))
	tc.Check(t, f.Close())
	tc.Equal(t, "what a truncate frees", fillUp(t, dir+"/g"), mebibyte)

	tc.Check(t, os.Remove(dir+"/f"))
	tc.Eventually(t, "rm frees the room", func() bool { return df(t, dir).Bavail*block == 2*mebibyte })
	limit(dir, "bytes=none")
	write(t, dir+"/f", string(make([]byte, 4*mebibyte)))
}

func quotaOnFiles(t *testing.T, dir string, limit limiter) {
	limit(dir, "files=5")
	tc.Equal(t, "df's inodes", df(t, dir).Files, 5)
	free := int(df(t, dir).Ffree)
	populate(t, mkdir(t, dir+"/sub"), "f", free-1)
	fails(t, "create", os.WriteFile(dir+"/more", nil, 0o644), unix.EDQUOT)
	fails(t, "mkdir", os.Mkdir(dir+"/more", 0o755), unix.EDQUOT)
	fails(t, "symlink", os.Symlink("x", dir+"/more"), unix.EDQUOT)
	tc.Check(t, os.Link(dir+"/sub/f0", dir+"/link"))
	tc.Check(t, os.Remove(dir+"/sub/f1"))
	write(t, dir+"/more", "")
}

func nestedQuotas(t *testing.T, dir string, limit limiter) {
	small, large := mkdir(t, dir+"/small"), mkdir(t, dir+"/large")
	limit(small, "bytes=1MiB")
	limit(dir, "bytes=3MiB")
	limit(large, "bytes=10MiB")
	tc.Equal(t, "what the inner quota allows", fillUp(t, small+"/f"), mebibyte)
	tc.Equal(t, "what the outer quota leaves", fillUp(t, large+"/f"), 2*mebibyte)
}

func quotaCountsExistingContent(t *testing.T, dir string, limit limiter) {
	for i := range 4 {
		write(t, mkdir(t, fmt.Sprint(dir, "/", i))+"/f", string(make([]byte, mebibyte/4)))
	}
	tc.Check(t, os.Link(dir+"/0/f", dir+"/link"))
	limit(dir, "bytes=2MiB", "files=100")
	tc.Equal(t, "inodes left by four directories and their files", df(t, dir).Ffree, 100-8)
	tc.Equal(t, "what still fits", fillUp(t, dir+"/2/g"), mebibyte)
}

func quotaBorders(t *testing.T, dir string, limit limiter) {
	tree := mkdir(t, dir+"/tree")
	write(t, dir+"/out", "")
	inner := mkdir(t, tree+"/inner")
	links := []string{inner + "/a", tree + "/b", tree + "/c"}
	for _, link := range links {
		tc.Check(t, os.Link(dir+"/out", link))
	}
	limit(tree, "files=100")
	limit(inner, "files=200")
	for i, link := range links {
		tc.Check(t, os.Remove(link))
		tc.Equal(t, "free inodes, as links from before the quotas go", df(t, tree).Ffree, uint64(99+i/2))
	}
	tc.Check(t, os.Link(dir+"/out", dir+"/again"))
	write(t, tree+"/in", "")
	fails(t, "rename in", os.Rename(dir+"/out", tree+"/x"), unix.EXDEV)
	fails(t, "rename out", os.Rename(tree+"/in", dir+"/x"), unix.EXDEV)
	fails(t, "link in", os.Link(dir+"/out", tree+"/x"), unix.EXDEV)
	tc.Check(t, errors.Join(os.Rename(tree+"/in", mkdir(t, tree+"/sub")+"/x"), os.Rename(tree, dir+"/moved")))
	tc.Equal(t, "the quota moves with its directory", df(t, dir+"/moved").Files, 100)
}
