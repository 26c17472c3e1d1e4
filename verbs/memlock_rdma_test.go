//go:build rdma

package verbs

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// Root is exempt from the limit, so the test runs itself in an unprivileged child.
func TestRDMAMemlock(t *testing.T) {
	const inChild = "VERBS_TEST_MEMLOCK_CHILD"
	if os.Getenv(inChild) == "" {
		// This path works even where the child cannot search the binary's directory.
		child := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$")
		if os.Geteuid() == 0 {
			const nobody = 65534
			child.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		}
		child.Env = append(os.Environ(), inChild+"=1")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}

	setLimit := func(bytes uint64) { ok(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: bytes, Max: bytes})) }
	setLimit(8 << 20)
	if limit, limited := MemlockLimit(); limit != 8<<20 || !limited {
		t.Fatalf("MemlockLimit() = %d, %t", limit, limited)
	}

	l := newLink(t, 4)
	refused := func(size int, want string) {
		_, err := l.client.Alloc(size, offered)
		if !errors.Is(err, ErrMemlock) || err.Error() != want+"; raise it (ulimit -l, or LimitMEMLOCK in the unit)" {
			t.Errorf("got %v, want ErrMemlock as %q and the fix", err, want)
		}
	}
	refused(16<<20, "register 16 MiB: locked-memory limit is 8 MiB")
	src, dst := alloc(t, l.server, 1<<20, Local), alloc(t, l.client, 4<<20, offered)
	ok(t, roundTrip(l.active, src, src.Bytes(), dst, dst.Bytes()[:1<<20]))
	refused(4<<20, "register 4 MiB: locked-memory limit is 8 MiB")
	ok(t, dst.Close())
	alloc(t, l.client, 4<<20, offered)

	setLimit(0)
	refused(4096, "register 4 KiB: locked-memory limit is 0 B")
}

func TestRDMAMemlockLimitPredictsTheKernel(t *testing.T) {
	l := newLink(t, 1)
	var old unix.Rlimit
	ok(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &old))
	ok(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 4096, Max: old.Max}))
	defer func() { ok(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &old)) }()

	_, limited := MemlockLimit() // false for root, despite the limit
	r, err := l.client.Alloc(1<<20, Local)
	if err == nil {
		closeAtEnd(t, r)
	}
	if limited != (err != nil) {
		t.Errorf("limited is %t, but registering gave %v", limited, err)
	}
}
