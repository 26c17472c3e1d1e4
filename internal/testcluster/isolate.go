package testcluster

import (
	"flag"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

const insideVariable = "FURROW_TEST_INSIDE"

// Inside reports whether this process is one that Isolated has started.
func Inside() bool { return os.Getenv(insideVariable) != "" }

// Isolated runs the calling test again, with a network, mounts, process ids and a
// host name of its own, and reports whether this is that run. All that it sets up ends with it.
func Isolated(t *testing.T) bool {
	t.Helper()
	if Inside() {
		Check(t, syscall.Mount("proc", "/proc", "proc", 0, ""))
		Check(t, exec.Command("ip", "link", "set", "lo", "up").Run())
		return true
	}
	NeedRoot(t)
	NeedCommands(t, "ip")
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run", "^"+t.Name()+"$")
	flag.Visit(func(f *flag.Flag) {
		if !strings.HasPrefix(f.Name, "test.") || f.Name == "test.timeout" {
			cmd.Args = append(cmd.Args, "-"+f.Name+"="+f.Value.String())
		}
	})
	cmd.Env = append(os.Environ(), insideVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS, Pdeathsig: syscall.SIGKILL,
	}
	out, err := cmd.CombinedOutput()
	if t.Logf("%s", out); err != nil {
		t.Fatal(err)
	}
	return false
}
