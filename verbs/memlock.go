package verbs

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrMemlock means that a registration or a new queue pair would take the
// process past [MemlockLimit]. It comes wrapped with the size, the limit and
// the fix. A smaller request may succeed.
var ErrMemlock = errors.New("locked-memory limit")

// MemlockLimit returns how much memory the process may have registered at one
// time, over all devices. The kernel counts whole pages, once for each region
// that holds them. There is no limit if RLIMIT_MEMLOCK is infinite or the
// process has CAP_IPC_LOCK.
func MemlockLimit() (bytes int64, limited bool) {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil || limit.Cur > math.MaxInt64 || mayLockFreely() {
		return 0, false
	}
	return int64(limit.Cur), true
}

func mayLockFreely() bool {
	var caps [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0])
	if err != nil || caps[0].Effective&(1<<unix.CAP_IPC_LOCK) == 0 {
		return false
	}
	// The capability counts only in the first user namespace, which maps every
	// id to itself. Root in a rootless container has it to no effect.
	ids, err := os.ReadFile("/proc/self/uid_map")
	return err != nil || slices.Equal(strings.Fields(string(ids)), []string{"0", "0", "4294967295"})
}

// explainMemlock names the limit if that is what err means. The kernel reports
// it as ENOMEM, or as EPERM when the limit is zero.
func explainMemlock(err error) error {
	limit, limited := MemlockLimit()
	if limited && (errors.Is(err, unix.ENOMEM) || limit == 0 && errors.Is(err, unix.EPERM)) {
		return fmt.Errorf("%w is %v; raise it (ulimit -l, or LimitMEMLOCK in the unit)", ErrMemlock, byteSize(limit))
	}
	return err
}
