package posix

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestSignals(t *testing.T) {
	runCases(t, map[string]twoMounts{
		"NeverFailOrRepeatACall": signalsNeverFailOrRepeatACall,
		"EndAWaitForALock":       signalsEndAWaitForALock,
		"RestartAWaitForALock":   signalsRestartAWaitForALock,
	})
}

// underSignals runs a job on a thread that is interrupted all the time.
func underSignals(job func() error) error {
	thread, result := onThread(job)
	for ; len(result) == 0; time.Sleep(100 * time.Microsecond) {
		interrupt(thread)
	}
	return <-result
}

// The calls are bare, as package os would retry on EINTR.
func signalsNeverFailOrRepeatACall(t *testing.T, a, b string) {
	log := fd(open(t, a+"/log", appending))
	tc.Check(t, underSignals(repeat(200, func(int) error {
		f, err := unix.Open(a+"/f", unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o644)
		return errors.Join(err, errorOf(unix.Write(f, []byte("data"))), unix.Fsync(f), errorOf(unix.Pread(f, make([]byte, 4), 0)), unix.Close(f),
			unix.Mkdir(a+"/d", 0o755), unix.Link(a+"/f", a+"/g"), unix.Rename(a+"/g", a+"/d/g"),
			unix.Unlink(a+"/d/g"), unix.Unlink(a+"/f"), unix.Rmdir(a+"/d"), errorOf(unix.Write(log, []byte("x"))))
	})))
	tc.Check(t, unix.Fsync(log))
	tc.Equal(t, "the log", read(t, b+"/log"), strings.Repeat("x", 200))
}

// Go installs every handler with SA_RESTART; Python installs none so.
func signalsEndAWaitForALock(t *testing.T, a, b string) {
	tc.NeedCommands(t, "python3")
	const script = `
import fcntl, signal, sys
def expired(*_): sys.exit("interrupted")
f = open(sys.argv[1], "r+")
signal.signal(signal.SIGALRM, expired)
signal.setitimer(signal.ITIMER_REAL, 0.2, 1)
getattr(fcntl, sys.argv[2])(f, fcntl.LOCK_EX)`
	holder := startChild(t, a+"/f")
	holder.do("lock")
	holder.do("flock")
	for _, call := range []string{"lockf", "flock"} {
		out, _ := exec.Command("python3", "-c", script, b+"/f", call).CombinedOutput()
		tc.Equal(t, call, strings.Contains(string(out), "interrupted"), true)
	}
}

func signalsRestartAWaitForALock(t *testing.T, a, b string) {
	for verb, kind := range map[string]string{"lock": "Fcntl", "flock": "Flock"} {
		holder, f := startChild(t, a+"/"+verb), open(t, b+"/"+verb, os.O_RDWR)
		holder.do(verb)
		thread, result := onThread(func() error { return lockKinds[kind].wait(f) })
		for range 5 {
			tc.Eventually(t, "the thread waits", func() bool {
				return len(result) > 0 || waitsIn(fmt.Sprint("/proc/self/task/", thread), lockCalls[verb])
			})
			interrupt(thread)
			time.Sleep(10 * time.Millisecond)
		}
		tc.Equal(t, "waits that have ended", len(result), 0)
		holder.Kill()
		tc.Check(t, <-result)
	}
}

func TestWaitingProcessCanBeKilled(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"defaults", "direct_io"} {
		t.Run(option, func(t *testing.T) {
			cluster := tc.Spawn(t, tc.Flags{InMemory: true})
			mount := cluster.Mount(option, "timeout=1h")
			defer mount.Kill()
			write(t, cluster.Dir+"/local", "data")
			cluster.Run("put", cluster.Dir+"/local", "/read")
			calls := map[string]int{"mkdir": unix.SYS_MKDIRAT, "read": unix.SYS_PREAD64, "fsync": unix.SYS_FSYNC}
			children := map[string]*child{}
			for verb := range calls {
				children[verb] = startChild(t, mount.Dir+"/"+verb)
			}
			children["mkdir"].do("lock")
			children["fsync"].do("write")
			cluster.Servers[0].Kill()
			cluster.Meta.Kill()
			for verb, c := range children {
				c.block(verb, calls[verb])
				c.Kill()
			}
		})
	}
}

func TestCallsWaitForServersUntilTheTimeout(t *testing.T) {
	t.Parallel()
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	patient, hasty := cluster.Mount(), cluster.Mount("timeout=2s")
	write(t, patient.Dir+"/f", "data")
	waiter, quitter := startChild(t, patient.Dir+"/f"), startChild(t, hasty.Dir+"/f")
	cluster.Servers[0].Kill()
	cluster.Meta.Kill()
	waiter.block("mkdir", unix.SYS_MKDIRAT)
	for _, command := range []string{"mkdir", "read"} {
		quitter.send(command)
		tc.Equal(t, command, quitter.answer(), "EIO")
	}
	cluster.Meta.Start()
	cluster.Servers[0].Start()
	tc.Equal(t, "the call that waited", waiter.answer(), "ok")
	tc.Equal(t, "content", read(t, patient.Dir+"/f"), "data")
	tc.Eventually(t, "the other mount works again", func() bool { return errorOf(os.ReadFile(hasty.Dir+"/f")) == nil })
}
