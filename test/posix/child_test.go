package posix

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// childVariable makes the test binary obey, and holds the path of its file.
const childVariable = "FURROW_TEST_CHILD"

// obey makes the calls that the lines on stdin name, and prints each errno.
func obey() {
	path := os.Getenv(childVariable)
	file, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT, 0o644)
	fmt.Println(errnoName(err))
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var verb string
		var offset int64
		_, _ = fmt.Sscan(lines.Text(), &verb, &offset) // not every verb has an offset
		switch verb {
		case "lock":
			err = lockRange(file, unix.F_SETLKW, unix.F_WRLCK, offset, 1)
		case "flock":
			err = unix.Flock(file, unix.LOCK_EX)
		case "write":
			_, err = unix.Pwrite(file, []byte("stale"), offset)
		case "read":
			_, err = unix.Pread(file, make([]byte, block), offset)
		case "fsync":
			err = unix.Fsync(file)
		case "mkdir":
			err = unix.Mkdir(path+".d", 0o755)
		default:
			err = unix.ENOSYS
		}
		fmt.Println(errnoName(err))
	}
}

func errnoName(err error) string {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return unix.ErrnoName(errno)
	}
	return "ok"
}

// child is another process with a file open: an owner of locks that can be killed.
type child struct {
	*tc.Process
	t        *testing.T
	commands io.Writer
	heard    int
}

func startChild(t *testing.T, path string) *child {
	t.Helper()
	c := &child{Process: tc.NewProcess(t, tc.Must(os.Executable())(t), "child"), t: t}
	c.Prepare = func(cmd *exec.Cmd) {
		cmd.Env, c.commands = append(os.Environ(), childVariable+"="+path), tc.Must(cmd.StdinPipe())(t)
	}
	c.Launch()
	tc.Equal(t, "the child's open", c.answer(), "ok")
	return c
}

func (c *child) send(command string) { tc.Must(fmt.Fprintln(c.commands, command))(c.t) }

func (c *child) answered() bool { return strings.Count(c.Output(), "\n") > c.heard }

func (c *child) answer() string {
	c.t.Helper()
	tc.Eventually(c.t, "the child answers", c.answered)
	c.heard++
	return strings.Split(c.Output(), "\n")[c.heard-1]
}

func (c *child) do(command string) {
	c.t.Helper()
	c.send(command)
	tc.Equal(c.t, command, c.answer(), "ok")
}

// block sends a command, and returns once the child waits in that system call.
func (c *child) block(command string, call int) {
	c.t.Helper()
	c.send(command)
	tc.Eventually(c.t, "the child waits", func() bool {
		if c.answered() {
			c.t.Fatalf("%s did not wait: %s", command, c.answer())
		}
		return waitsIn(fmt.Sprintf("/proc/%d/task/*", c.PID()), call)
	})
}

// waitsIn reports whether one of the threads sleeps in a system call.
func waitsIn(threads string, call int) bool {
	files, _ := filepath.Glob(threads + "/syscall")
	for _, file := range files {
		if text, _ := os.ReadFile(file); strings.HasPrefix(string(text), fmt.Sprint(call, " ")) {
			return true
		}
	}
	return false
}

// onThread runs a job on a thread of its own, to which signals can be sent.
func onThread(job func() error) (thread int, result chan error) {
	started, result := make(chan int), make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- unix.Gettid()
		result <- job()
	}()
	return <-started, result
}

// interrupt sends the signal that Go's runtime handles and otherwise ignores.
func interrupt(thread int) { _ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG) }
