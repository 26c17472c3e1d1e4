package posix

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

// These tests reach the real limits on counts. They do the bulk through package
// client, which is quicker than a mount, and needs no descriptors. The limit on
// clients is tested in package gfmd.

// inBulk calls step for each number below count, many at once.
func inBulk(t *testing.T, count int, step func(i int) error) {
	t.Helper()
	const workers = 32
	var g errgroup.Group
	for w := range workers {
		g.Go(repeat((count-w+workers-1)/workers, func(i int) error { return step(i*workers + w) }))
	}
	tc.Check(t, g.Wait())
}

func TestLimitOfHardLinks(t *testing.T) {
	const limit = 32000
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	c, dir := tc.Dial(t, cluster.ConfigFile, nil), cluster.Mount().Dir
	write(t, dir+"/f", "data")
	inBulk(t, limit-2, func(i int) error { return c.Link(t.Context(), "f", fmt.Sprint(i)) })
	tc.Check(t, os.Link(dir+"/f", dir+"/last"))
	tc.Equal(t, "links", stat(t, dir+"/last").Nlink, limit)
	fails(t, "link", os.Link(dir+"/f", dir+"/more"), unix.EMLINK)
	fails(t, "the refused name", errorOf(os.Lstat(dir+"/more")), unix.ENOENT)
	tc.Check(t, os.Rename(dir+"/last", dir+"/renamed"))
	tc.Check(t, os.Remove(dir+"/0"))
	tc.Check(t, os.Link(dir+"/f", dir+"/more"))
	tc.Equal(t, "the content", read(t, dir+"/more"), "data")
}

func TestLimitsOfOpenFilesAndLocks(t *testing.T) {
	const maxOpens, maxRanges, names = 1 << 17, 1 << 16, 2048
	ctx, cluster := t.Context(), tc.Spawn(t, tc.Flags{InMemory: true})
	c, other := tc.Dial(t, cluster.ConfigFile, nil), tc.Dial(t, cluster.ConfigFile, nil)
	files := make([]*client.File, maxOpens)
	inBulk(t, names, func(i int) (err error) {
		files[i], err = c.Create(ctx, fmt.Sprint(i))
		return err
	})
	inBulk(t, maxOpens-names, func(i int) (err error) {
		files[names+i], err = c.Open(ctx, fmt.Sprint(i%names))
		return err
	})
	// Each range is 10 bytes at a multiple of 100. One is left to take.
	inBulk(t, maxRanges-1, func(i int) error { return files[i%names].Lock(client.LockExclusive, int64(i/names)*100, 10) })
	f, rival := files[0], tc.Must(other.OpenFile(ctx, "0", os.O_RDWR, 0))(t)
	fails(t, "a lock that makes three ranges of one", f.Lock(client.LockShared, 4, 2), unix.ENOLCK)
	tc.Check(t, f.Lock(client.LockExclusive, 50, 10))

	full := func() {
		t.Helper()
		fails(t, "open", errorOf(c.Open(ctx, "0")), unix.ENFILE)
		fails(t, "create", errorOf(c.Create(ctx, "new")), unix.ENFILE)
		fails(t, "the refused file", errorOf(other.Stat(ctx, "new")), unix.ENOENT)
		fails(t, "lock", f.Lock(client.LockExclusive, 70, 10), unix.ENOLCK)
		fails(t, "an unlock that splits a range", f.Unlock(4, 2), unix.ENOLCK)
		tc.Equal(t, "a rival got what was not unlocked", tc.Must(rival.TryLock(client.LockShared, 4, 2))(t), false)
		tc.Equal(t, "a rival got what was refused", tc.Must(rival.TryLock(client.LockExclusive, 70, 10))(t), true)
		tc.Check(t, rival.Unlock(70, 10))
		tc.Check(t, f.Lock(client.LockExclusive, 10, 5)) // which only lengthens one
	}
	full()
	// All that a client may hold, it can claim again.
	cluster.Meta.Kill()
	cluster.Meta.Start()
	full()

	tc.Check(t, f.Unlock(50, 10))
	tc.Check(t, f.Unlock(4, 2))
	tc.Equal(t, "a rival got what was unlocked", tc.Must(rival.TryLock(client.LockShared, 4, 2))(t), true)
	for _, old := range files[maxOpens-20:] {
		tc.Check(t, old.Close())
		tc.Must(c.Open(ctx, "0"))(t)
	}
}

func TestLimitOfNestedQuotas(t *testing.T) {
	const limit = 16
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	c, paths := tc.Dial(t, cluster.ConfigFile, nil), []string{"/q"}
	for range limit {
		paths = append(paths, paths[len(paths)-1]+"/q")
	}
	admin := cluster.Admin()
	set := func(path string) error {
		found := tc.Must(admin.Resolve(t.Context(), engine.Process(), path, true))(t)
		q := &pb.QuotaRequest{Header: new(pb.Header), Ino: found.Ino, Files: new(int64(1000))}
		return errorOf(engine.CallAs(t.Context(), admin.Engine, engine.Process(), rpc.Quota, q))
	}
	// The one too many may be the innermost, the outermost, or in between.
	for _, last := range []int{limit, 0, limit / 2} {
		tc.Check(t, c.MkdirAll(t.Context(), paths[limit], 0o755))
		for _, path := range slices.Delete(slices.Clone(paths), last, last+1) {
			tc.Check(t, set(path))
		}
		fails(t, fmt.Sprint("a quota at depth ", last), set(paths[last]), unix.EINVAL)
		tc.Check(t, set(paths[1])) // a change adds none
		if last < limit {
			tc.Check(t, errors.Join(c.Remove(t.Context(), paths[limit]), set(paths[last])))
		}
		tc.Check(t, c.RemoveAll(t.Context(), paths[0]))
	}
}
