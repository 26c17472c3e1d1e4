package posix

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func lockRange(fd, command int, kind int16, start, length int64) error {
	return unix.FcntlFlock(uintptr(fd), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

// lockKind is one of the ways to lock a whole file.
type lockKind struct {
	try, wait, unlock func(*os.File) error
}

func fcntlKind(try, wait int) lockKind {
	call := func(command int, kind int16) func(*os.File) error {
		return func(f *os.File) error { return lockRange(fd(f), command, kind, 0, 0) }
	}
	return lockKind{call(try, unix.F_WRLCK), call(wait, unix.F_WRLCK), call(try, unix.F_UNLCK)}
}

func flock(how int) func(*os.File) error {
	return func(f *os.File) error { return unix.Flock(fd(f), how) }
}

var lockKinds = map[string]lockKind{
	"Fcntl": fcntlKind(unix.F_SETLK, unix.F_SETLKW),
	"OFD":   fcntlKind(unix.F_OFD_SETLK, unix.F_OFD_SETLKW),
	"Flock": {flock(unix.LOCK_EX | unix.LOCK_NB), flock(unix.LOCK_EX), flock(unix.LOCK_UN)},
}

func TestLocks(t *testing.T) {
	cases := map[string]twoMounts{
		"Ranges":                  lockRanges,
		"AnyCloseDropsFcntlLocks": anyCloseDropsFcntlLocks,
		"OFDLocksBelongToTheOpen": ofdLocksBelongToTheOpen,
		"FlockConversion":         flockConversion,
		"Deadlock":                deadlock,
		"FreedWhenHolderIsKilled": freedWhenHolderIsKilled,
		"WaiterCanBeKilled":       waiterCanBeKilled,
	}
	for name, kind := range lockKinds {
		cases[name+"HoldsAcrossMounts"] = kind.holdsAcrossMounts
		cases[name+"GuardsACounter"] = kind.guardsACounter
		cases[name+"IsFreeAfterClose"] = kind.isFreeAfterClose
	}
	everyStore(t, each(cases))
}

func (k lockKind) holdsAcrossMounts(t *testing.T, a, b string) {
	holder, other := create(t, a+"/f"), create(t, b+"/f")
	tc.Check(t, k.try(holder))
	fails(t, "a second lock", k.try(other), unix.EAGAIN)
	tc.Check(t, holder.Close())
	tc.Check(t, k.wait(other))
}

// Each turn reads, through a descriptor that was open all along, what the last wrote.
func (k lockKind) guardsACounter(t *testing.T, a, b string) {
	write(t, a+"/f", "0")
	count := func(f *os.File) func() error {
		return repeat(120, func(int) error {
			text := make([]byte, 16)
			if err := k.wait(f); err != nil {
				return err
			}
			length, err := unix.Pread(fd(f), text, 0)
			n, malformed := strconv.Atoi(string(text[:max(length, 0)]))
			return errors.Join(err, malformed, errorOf(f.WriteAt(fmt.Append(nil, n+1), 0)), k.unlock(f))
		})
	}
	together(t, count(create(t, a+"/f")), count(create(t, b+"/f")))
	tc.Equal(t, "the counter", read(t, a+"/f"), "240")
}

func lockRanges(t *testing.T, a, b string) {
	holder, other := fd(create(t, a+"/f")), fd(create(t, b+"/f"))
	tc.Check(t, lockRange(holder, unix.F_SETLK, unix.F_WRLCK, 10, 30))
	tc.Check(t, lockRange(holder, unix.F_SETLK, unix.F_UNLCK, 20, 5))
	tc.Check(t, lockRange(holder, unix.F_SETLK, unix.F_RDLCK, 30, 10))
	tc.Check(t, lockRange(other, unix.F_SETLK, unix.F_WRLCK, 20, 5))
	tc.Check(t, lockRange(other, unix.F_SETLK, unix.F_RDLCK, 30, 0))
	tc.Check(t, unix.Flock(other, unix.LOCK_EX|unix.LOCK_NB))
	fails(t, "a write lock on a shared byte", lockRange(other, unix.F_SETLK, unix.F_WRLCK, 39, 1), unix.EAGAIN)
	found := unix.Flock_t{Type: unix.F_RDLCK, Start: 20}
	tc.Check(t, unix.FcntlFlock(uintptr(other), unix.F_GETLK, &found))
	tc.Equal(t, "the lock in the way", found, unix.Flock_t{Type: unix.F_WRLCK, Start: 25, Len: 5})

	neighbour := startChild(t, a+"/f")
	neighbour.do("lock 0")
	found = unix.Flock_t{Type: unix.F_RDLCK, Len: 1}
	tc.Check(t, unix.FcntlFlock(uintptr(holder), unix.F_GETLK, &found))
	tc.Equal(t, "the holder on the same mount", int(found.Pid), neighbour.PID())
}

func anyCloseDropsFcntlLocks(t *testing.T, a, b string) {
	k := lockKinds["Fcntl"]
	tc.Check(t, k.try(create(t, a+"/f")))
	read(t, a+"/f")
	tc.Check(t, k.try(create(t, b+"/f")))
}

func ofdLocksBelongToTheOpen(t *testing.T, a, b string) {
	k, holder := lockKinds["OFD"], create(t, a+"/f")
	tc.Check(t, k.try(holder))
	tc.Check(t, unix.Close(tc.Must(unix.FcntlInt(holder.Fd(), unix.F_DUPFD_CLOEXEC, 0))(t)))
	read(t, a+"/f")
	fails(t, "another open in this process", k.try(create(t, a+"/f")), unix.EAGAIN)
	fails(t, "an fcntl lock elsewhere", lockKinds["Fcntl"].try(create(t, b+"/f")), unix.EAGAIN)
}

func flockConversion(t *testing.T, a, b string) {
	one, two := create(t, a+"/f"), create(t, b+"/f")
	tc.Check(t, flock(unix.LOCK_EX)(one))
	tc.Check(t, flock(unix.LOCK_SH)(one))
	tc.Check(t, flock(unix.LOCK_SH|unix.LOCK_NB)(two))
	upgrade := func(f *os.File) func() error {
		return func() error { return errors.Join(flock(unix.LOCK_EX)(f), flock(unix.LOCK_UN)(f)) }
	}
	together(t, upgrade(one), upgrade(two))
}

func deadlock(t *testing.T, a, b string) {
	one, two := startChild(t, a+"/f"), startChild(t, b+"/f")
	one.do("lock 1")
	two.do("lock 2")
	one.send("lock 2")
	two.send("lock 1")
	tc.Eventually(t, "one is refused", func() bool { return one.answered() || two.answered() })
	if two.answered() {
		one, two = two, one
	}
	tc.Equal(t, "the wait that closes the cycle", one.answer(), "EDEADLK")
	one.Kill()
	tc.Equal(t, "the other wait", two.answer(), "ok")
}

var lockCalls = map[string]int{"lock": unix.SYS_FCNTL, "flock": unix.SYS_FLOCK}

func freedWhenHolderIsKilled(t *testing.T, a, b string) {
	for verb, call := range lockCalls {
		holder, waiter := startChild(t, a+"/"+verb), startChild(t, b+"/"+verb)
		holder.do(verb)
		waiter.block(verb, call)
		holder.Kill()
		tc.Equal(t, verb, waiter.answer(), "ok")
	}
}

func waiterCanBeKilled(t *testing.T, a, b string) {
	for verb, call := range lockCalls {
		holder, waiter := startChild(t, a+"/"+verb), startChild(t, b+"/"+verb)
		holder.do(verb)
		waiter.block(verb, call)
		waiter.Kill()
		holder.Kill()
		startChild(t, a+"/"+verb).do(verb)
	}
}

// The kernel tells the mount of a last close only after close has returned. The
// mount waits a while for that, which a starved machine may outlast now and then.
func (k lockKind) isFreeAfterClose(t *testing.T, a, _ string) {
	const rounds = 200
	next, refused := create(t, a+"/f"), 0
	for range rounds {
		holder := create(t, a+"/f")
		tc.Check(t, k.wait(holder))
		tc.Check(t, holder.Close())
		if k.try(next) != nil {
			refused++
		}
		tc.Check(t, k.unlock(next))
	}
	if refused > rounds/20 {
		t.Fatalf("refused %d times of %d", refused, rounds)
	}
}
