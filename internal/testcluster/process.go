package testcluster

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// binaryVariable names a furrow binary that is already built.
const binaryVariable = "FURROW_TEST_BINARY"

// Main runs a package's tests with a furrow binary built for them. Call it from TestMain.
func Main(m *testing.M) {
	if os.Getenv(binaryVariable) == "" {
		dir, err := os.MkdirTemp("", "furrow-binary-")
		if err != nil {
			panic(err)
		}
		defer func() { _ = os.RemoveAll(dir) }()
		binary := filepath.Join(dir, "furrow")
		out, err := exec.Command("go", "build", "-o", binary, "github.com/furrowfs/furrow/cmd/furrow").CombinedOutput()
		if err = errors.Join(err, os.Chmod(dir, 0o755), os.Setenv(binaryVariable, binary)); err != nil {
			panic(fmt.Sprintf("build furrow: %v\n%s", err, out))
		}
	}
	m.Run()
}

// Binary returns the path of the furrow binary.
func Binary() string { return os.Getenv(binaryVariable) }

// Process is a server or a mount. It can be started again after it has ended.
type Process struct {
	// Args is the whole command line.
	Args []string
	// Prepare, if set, adjusts the command before each start.
	Prepare func(*exec.Cmd)

	t      testing.TB
	cmd    *exec.Cmd
	ended  chan struct{}
	output transcript
}

type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *transcript) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

// NewProcess returns a process that is yet to be started. It is stopped when the
// test ends, and its output is logged if the test has failed.
func NewProcess(t testing.TB, args ...string) *Process {
	p := &Process{Args: args, t: t}
	t.Cleanup(func() {
		if p.Running() {
			p.Signal(syscall.SIGCONT)
			p.Signal(syscall.SIGTERM)
			timer := time.AfterFunc(patience/4, func() { p.Signal(syscall.SIGKILL) })
			defer timer.Stop()
			<-p.ended
		}
		if output := p.Output(); t.Failed() {
			t.Logf("%s:\n%s", strings.Join(p.Args[1:], " "), output[max(len(output)-4096, 0):])
		}
	})
	return p
}

// Launch starts the process without waiting for it.
func (p *Process) Launch() {
	p.t.Helper()
	p.launch(exec.Command(p.Args[0], p.Args[1:]...))
}

func (p *Process) launch(cmd *exec.Cmd) {
	p.t.Helper()
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = &p.output, &p.output, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	if p.Prepare != nil {
		p.Prepare(cmd)
	}
	started, ended := make(chan error), make(chan struct{})
	go func() {
		// The parent-death signal comes when the starting thread ends, so that is kept.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- cmd.Start()
		_ = cmd.Wait() // its ProcessState tells
		close(ended)
	}()
	Check(p.t, <-started)
	p.cmd, p.ended = cmd, ended
}

// Start launches the process, and waits for its ready line.
func (p *Process) Start() *Process {
	p.t.Helper()
	before := len(p.Output())
	p.Launch()
	p.await("ready", before)
	return p
}

// await waits for a line that starts with a word, beyond so many bytes of output.
func (p *Process) await(word string, before int) {
	p.t.Helper()
	Eventually(p.t, p.Args[1]+" is "+word, func() bool {
		running := p.Running()
		if strings.Contains("\n"+p.Output()[before:], "\n"+word) {
			return true
		}
		if !running {
			p.t.Fatalf("%s ended before it was %s: %s", p.Args[1], word, p.Output()[before:])
		}
		return false
	})
}

// Output returns all that the process has printed, in all its runs.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return p.output.text.String()
}

// Running reports whether the process has been started and has not ended.
func (p *Process) Running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return p.cmd != nil
	}
}

// PID returns the id of the latest run.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Wait returns the exit status, once there is one.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, p.Args[1]+" has ended", func() bool { return !p.Running() })
	return p.cmd.ProcessState.ExitCode()
}

// Kill is kill -9.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

// Crash is Kill for a test that has files open on a mount. Starting a process
// closes its copies of those, which can wait for the very server that is down. So
// the next run is forked first, and held until restart.
func (p *Process) Crash() (restart func()) {
	p.t.Helper()
	old, ended, before := p.cmd.Process, p.ended, len(p.Output())
	next := exec.Command("sh", append([]string{"-c", `printf '\nheld\n'; read -r _ && exec "$@"`, "sh"}, p.Args...)...)
	gate := Must(next.StdinPipe())(p.t)
	p.launch(next)
	p.await("held", before)
	Check(p.t, old.Kill())
	<-ended
	return func() {
		p.t.Helper()
		before := len(p.Output())
		Must(fmt.Fprintln(gate))(p.t)
		p.await("ready", before)
	}
}

// Pause stops the process, and leaves its sockets open.
func (p *Process) Pause() (resume func()) {
	p.Signal(syscall.SIGSTOP)
	return func() { p.Signal(syscall.SIGCONT) }
}

// Stop sends SIGTERM, and expects a clean end.
func (p *Process) Stop() {
	p.t.Helper()
	if p.Signal(syscall.SIGTERM); p.Wait() != 0 {
		p.t.Fatalf("%s did not stop cleanly: %v", p.Args[1], p.cmd.ProcessState)
	}
}
