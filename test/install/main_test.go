// Package install tests what make dist builds, on hosts that are namespaces.
package install

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

func TestMain(m *testing.M) { Main(m) }

// isolated is Isolated, after fetching what there is no network for inside.
func isolated(t *testing.T) bool {
	if !Inside() {
		NeedRoot(t)
		NeedCommands(t, "nft", "nsenter", "setpriv", "go", "git", "dpkg", "apt-get", "systemd-analyze", "systemd-sysusers", "man")
		t.Parallel()
		sh(t, "go mod download; go -C ../../tools/dist mod download")
	}
	return Isolated(t)
}

// scratch returns a directory in memory, in which mounts may be left.
func scratch(t *testing.T) string {
	dir := TempDir(t, true)
	Check(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "mode=755"))
	t.Cleanup(func() { Unmount(dir) })
	return dir
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd.Args[len(cmd.Args)-1], err, out)
	}
	return string(out)
}

func sh(t *testing.T, format string, args ...any) string {
	t.Helper()
	return output(t, exec.Command("bash", "-euo", "pipefail", "-c", fmt.Sprintf(format, args...)))
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// blocks returns a document's code in one language.
func blocks(t *testing.T, document, language string) (all []string) {
	text := string(Must(os.ReadFile(filepath.Join("../..", document)))(t))
	for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(text, -1) {
		all = append(all, m[1])
	}
	return all
}

// host has a network, a name, and a copy-on-write view of this machine's files.
type host struct {
	t             *testing.T
	name, address string
}

// newHosts puts hosts on a bridge. Each has dir as /srv, and starts its commands there.
func newHosts(t *testing.T, dir string, count int) (hosts []host) {
	sh(t, "ip link add hub type bridge; ip link set hub up; cp -r testdata/. %s/", dir)
	for i := 1; i <= count; i++ {
		h := host{t, fmt.Sprint("node", i), fmt.Sprint("192.0.2.", i)}
		p := NewProcess(t, "testdata/boot", h.name, dir, scratch(t))
		p.Prepare = func(cmd *exec.Cmd) {
			cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWUTS
		}
		sh(t, `ip link add %[1]s type veth peer name eth0 netns %[2]d; ip link set %[1]s master hub up
			nsenter -t %[2]d -n sh -ec 'ip address add %[3]s/24 dev eth0; ip link set eth0 up; ip link set lo up'`, h.name, p.Start().PID(), h.address)
		hosts = append(hosts, h)
	}
	t.Setenv("SHARED", dir)
	return hosts
}

func (h host) run(script string) string {
	h.t.Helper()
	return output(h.t, exec.Command("testdata/bin/ssh", h.name, "ADDRESS="+h.address+"\n"+script))
}
