package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/verbs"
)

const (
	// leastMemlock leaves room for one slab and the queues. With fullMemlock, of
	// which a process pins half, the limit narrows no budget.
	leastMemlock size.Bytes = 2 * size.MiB
	fullMemlock  size.Bytes = 512 * size.MiB

	raiseMemlock = "raise it: ulimit -l unlimited, LimitMEMLOCK=infinity in a unit, or memlock in /etc/security/limits.conf"
	syncClock    = "run a time service, such as chrony or systemd-timesyncd"
)

func (e *exam) memlock(rdmaExpected bool) {
	var others unix.Rlimit
	switch limit, limited := verbs.MemlockLimit(); {
	case limited:
		e.judgeMemlock("", size.Bytes(limit), rdmaExpected)
	case unix.Getrlimit(unix.RLIMIT_MEMLOCK, &others) == nil && others.Cur < uint64(leastMemlock):
		e.note(memlock, "", Warning, fmt.Sprintf("the locked-memory limit is %v, too low for RDMA; this process is exempt, but other users are not", size.Bytes(others.Cur)), raiseMemlock)
	default:
		e.ok(memlock, "", "no locked-memory limit binds this process")
	}
}

func (e *exam) judgeMemlock(subject string, limit size.Bytes, rdmaExpected bool) {
	switch is := fmt.Sprint("the locked-memory limit is ", limit); {
	case limit < leastMemlock:
		e.note(memlock, subject, faultIf(rdmaExpected), is+", too low for RDMA", raiseMemlock)
	case limit < fullMemlock && rdmaExpected:
		e.note(memlock, subject, Warning, fmt.Sprintf("%s; below %v, fewer transfers are under way at once", is, fullMemlock), raiseMemlock)
	default:
		e.ok(memlock, subject, "%s", is)
	}
}

// fuse gives only warnings, as a host that just serves needs none of it.
func (e *exam) fuse() {
	path := filepath.Join(e.dev, "fuse")
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err == nil {
		f.Close()
	}
	_, noHelper := exec.LookPath("fusermount3")
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENODEV):
		e.note(fuse, "", Warning, path+" is missing, so nothing can be mounted", "modprobe fuse; in a container, pass /dev/fuse in")
	case err != nil:
		e.note(fuse, "", Warning, err.Error()+", so this user cannot mount", "chmod 666 "+path)
	case noHelper != nil && os.Geteuid() != 0:
		e.note(fuse, "", Warning, "fusermount3 is missing, so only root can mount", "install fuse3")
	default:
		e.ok(fuse, "", "this user can open %s", path)
	}
}

func (e *exam) clock() {
	switch state, err := unix.Adjtimex(new(unix.Timex)); {
	case err != nil:
		e.note(clock, "", Skipped, "the kernel does not say whether the clock is synchronised: "+err.Error(), "see timedatectl")
	case state == unix.TIME_ERROR:
		e.note(clock, "", Warning, "the clock is not synchronised, so the times of files may drift from other hosts'", syncClock)
	default:
		e.ok(clock, "", "synchronised")
	}
}
