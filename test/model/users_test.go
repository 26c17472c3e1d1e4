package model

import (
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// user is a thread with an identity of its own.
type user struct {
	uid, gid uint32
	groups   []uint32
	umask    int
	work     chan func()
}

var (
	uids = []int{0, 1001, 1002, 1003}
	gids = []int{0, 2001, 2002, 2003, 2004}
)

// startUsers returns root first.
func startUsers(t *testing.T) []*user {
	users := []*user{
		{groups: []uint32{0}, umask: 0o022},
		{uid: 1001, gid: 2001, groups: []uint32{2002, 2004}},
		{uid: 1002, gid: 2002, groups: []uint32{2003}, umask: 0o002},
		{uid: 1003, gid: 2003, groups: []uint32{2001, 2004}, umask: 0o027},
	}
	for _, u := range users {
		u.work = make(chan func())
		t.Cleanup(func() { close(u.work) })
		became := make(chan error)
		go func() {
			runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
			became <- u.become()
			for work := range u.work {
				work()
			}
		}()
		tc.Check(t, <-became)
	}
	return users
}

// become uses raw calls, as Go's wrappers change every thread. Setting only the
// file-system uid would leave CAP_SYS_ADMIN, which no ordinary user has.
func (u *user) become() error {
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	unix.Umask(u.umask)
	_, _, errno := unix.RawSyscall(unix.SYS_SETGROUPS, uintptr(len(u.groups)), uintptr(unsafe.Pointer(&u.groups[0])), 0)
	if errno == 0 {
		_, _, errno = unix.RawSyscall(unix.SYS_SETRESGID, uintptr(u.gid), uintptr(u.gid), 0)
	}
	if errno == 0 {
		_, _, errno = unix.RawSyscall(unix.SYS_SETRESUID, uintptr(u.uid), uintptr(u.uid), 0)
	}
	if errno != 0 {
		return errno
	}
	return nil
}

func (u *user) do(work func()) {
	done := make(chan struct{})
	u.work <- func() {
		defer close(done)
		work()
	}
	<-done
}
