package posix

import (
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var shortLeases = tc.Flags{InMemory: true, Meta: []string{"--client-lease", "4s"}}

func TestLocksPassOnWhenTheirMountIsKilled(t *testing.T) {
	t.Parallel()
	cluster := tc.Spawn(t, shortLeases)
	a, b := cluster.Mount(), cluster.Mount()
	holder, waiter := startChild(t, a.Dir+"/f"), startChild(t, b.Dir+"/f")
	holder.do("lock")
	holder.do("flock")
	waiter.block("lock", unix.SYS_FCNTL)
	a.Kill()
	tc.Equal(t, "the wait", waiter.answer(), "ok")
	waiter.do("flock")
}

func TestLocksOutliveGfmd(t *testing.T) {
	t.Parallel()
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	a, b := cluster.Mount(), cluster.Mount()
	holder, waiter, other := startChild(t, a.Dir+"/f"), startChild(t, b.Dir+"/f"), startChild(t, b.Dir+"/f")
	holder.do("lock")
	holder.do("flock")
	holder.do("write")
	waiter.block("lock", unix.SYS_FCNTL)
	cluster.Meta.Kill()
	cluster.Meta.Start()
	other.do("lock 1")
	f := create(t, b.Dir+"/f")
	fails(t, "fcntl", lockRange(fd(f), unix.F_SETLK, unix.F_WRLCK, 0, 1), unix.EAGAIN)
	fails(t, "flock", lockKinds["Flock"].try(f), unix.EAGAIN)
	tc.Equal(t, "the wait has ended", waiter.answered(), false)
	holder.do("write 5")
	holder.Kill()
	tc.Equal(t, "the wait", waiter.answer(), "ok")
	tc.Equal(t, "content", read(t, b.Dir+"/f"), "stalestale")
	tc.Check(t, f.Close())
}

// Only children have files open here: a descriptor of this process on a paused
// mount would hold up every other test's exec, which closes it.
func TestPausedMountCannotWriteUnderALostLock(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"defaults", "direct_io"} {
		t.Run(option, func(t *testing.T) {
			t.Parallel()
			cluster := tc.Spawn(t, shortLeases)
			a, b := cluster.Mount(option), cluster.Mount(option)
			holder, heir := startChild(t, a.Dir+"/f"), startChild(t, b.Dir+"/f")
			holder.do("lock")
			holder.do("write")
			holder.do("fsync")
			holder.do("write") // this one stays in the mount's buffer
			a.Signal(unix.SIGSTOP)
			defer a.Signal(unix.SIGCONT)
			heir.do("lock")
			write(t, b.Dir+"/f", "fresh")
			holder.send("write")
			a.Signal(unix.SIGCONT)
			holder.answer() // the mount may buffer it before it learns of the loss
			for _, command := range []string{"fsync", "write"} {
				holder.send(command)
				tc.Equal(t, command, holder.answer(), "EIO")
			}
			holder.Kill()
			tc.Equal(t, "content", read(t, b.Dir+"/f"), "fresh")
			tc.Equal(t, "content after a new open", read(t, a.Dir+"/f"), "fresh")
		})
	}
}
