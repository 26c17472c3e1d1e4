package posix

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const nobody = 65534

func asNobody(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	return cmd
}

func mountsOn(t *testing.T, dir string) int {
	return strings.Count(read(t, "/proc/self/mountinfo"), " "+dir+" ")
}

// mountPoint returns a directory with a file in it, which a mount would hide.
func mountPoint(t *testing.T, cluster *tc.Processes) string {
	dir := mkdir(t, cluster.Dir+"/point")
	t.Cleanup(func() { tc.Unmount(dir) })
	write(t, dir+"/local", "local")
	return dir
}

func TestFailedMountLeavesAUsableDirectory(t *testing.T) {
	t.Parallel()
	cluster := tc.Spawn(t, tc.Flags{InMemory: true, Data: []string{"--transport", "tcp"}})
	dir := mountPoint(t, cluster)
	refused := func(want int, args ...string) {
		t.Helper()
		_, stderr, status := cluster.Try(append([]string{"mount"}, args...)...)
		tc.Equal(t, fmt.Sprint("the status of ", args, ": ", stderr), status, want)
		tc.Equal(t, "a cause is given", stderr != "", true)
		tc.Equal(t, "the directory's own file", read(t, dir+"/local"), "local")
	}
	refused(2, "-o", "nonsense", dir)
	refused(1, "-o", "transport=shm", dir)
	refused(1, dir+"/local")
	refused(1, dir+"/absent")
	cluster.Meta.Kill()
	refused(1, dir)
	refused(1, "--daemon", dir)
}

func TestDeadMountIsReplaced(t *testing.T) {
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	mount := cluster.Mount()
	write(t, mount.Dir+"/f", "data")
	_, stderr, _ := cluster.Try("mount", mount.Dir)
	tc.Equal(t, "a live mount is left alone: "+stderr, strings.Contains(stderr, "already"), true)
	mount.Kill()
	fails(t, "a dead mount", errorOf(os.ReadFile(mount.Dir+"/f")), unix.ENOTCONN)
	mount.Start()
	tc.Equal(t, "content", read(t, mount.Dir+"/f"), "data")
	mount.Stop()
	tc.Equal(t, "mounts left", mountsOn(t, mount.Dir), 0)
}

func TestADetachedMountLeavesItsSuccessorAlone(t *testing.T) {
	tc.NeedRoot(t)
	t.Parallel()
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	old := cluster.Mount()
	busy := tc.Must(os.Open(old.Dir))(t)
	defer busy.Close()
	tc.Check(t, unix.Unmount(old.Dir, unix.MNT_DETACH))
	successor := tc.NewProcess(t, tc.Binary(), "mount", "--config", cluster.ConfigFile, old.Dir).Start()
	old.Stop()
	tc.Equal(t, "mounts left", mountsOn(t, old.Dir), 1)
	successor.Stop()
}

func TestStoppingAMountStoresItsBuffers(t *testing.T) {
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	mount := cluster.Mount()
	tc.Must(create(t, mount.Dir+"/f").WriteString("never closed"))(t)
	mount.Stop()
	tc.Equal(t, "content", cluster.Run("cat", "/f"), "never closed")
}

func TestReadOnlyMount(t *testing.T) {
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	write(t, cluster.Mount().Dir+"/f", "data")
	dir := cluster.Mount("ro").Dir
	tc.Equal(t, "content", read(t, dir+"/f"), "data")
	fails(t, "write", os.WriteFile(dir+"/f", nil, 0o644), unix.EROFS)
	fails(t, "mkdir", os.Mkdir(dir+"/d", 0o755), unix.EROFS)
	fails(t, "chmod", os.Chmod(dir+"/f", 0), unix.EROFS)
	fails(t, "unlink", unix.Unlink(dir+"/f"), unix.EROFS)
}

func TestDaemon(t *testing.T) {
	tc.NeedRoot(t)
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	dir := mountPoint(t, cluster)
	_, said, _ := strings.Cut(cluster.Run("mount", "--daemon", dir), "(process ")
	var pid int
	tc.Must(fmt.Sscanf(said, "%d)", &pid))(t)
	process := tc.Must(unix.PidfdOpen(pid, 0))(t)
	defer unix.Close(process)
	tc.Equal(t, "its session", tc.Must(unix.Getsid(pid))(t), pid)
	write(t, dir+"/f", "data")
	tc.Equal(t, "content", cluster.Run("cat", "/f"), "data")
	tc.Check(t, unix.Unmount(dir, unix.MNT_DETACH))
	tc.Eventually(t, "the daemon has ended", func() bool {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, 0)
		return ready == 1
	})
	tc.Equal(t, "the directory's own file", read(t, dir+"/local"), "local")
}

// Hosts differ in who may open /dev/fuse, so the test has a node of its own, in
// a mount namespace of its own.
func TestUnprivilegedMount(t *testing.T) {
	tc.NeedRoot(t)
	tc.NeedCommands(t, "fusermount3", "unshare", "setpriv")
	cluster := tc.Spawn(t, tc.Flags{InMemory: true})
	setup := cluster.Mount()
	tc.Check(t, os.Chown(mkdir(t, setup.Dir+"/home"), nobody, nobody))
	setup.Stop()
	dir, config := mkdir(t, cluster.Dir+"/point"), cluster.Dir+"/nobody.toml"
	write(t, config, read(t, cluster.ConfigFile))
	tc.Check(t, os.Chmod(config, 0o600))
	for _, path := range []string{dir, config} {
		tc.Check(t, os.Chown(path, nobody, nobody))
	}
	const script = `
mount -t tmpfs devices "$1"
mknod -m 666 "$1/fuse" c 10 229
mount --bind "$1/fuse" /dev/fuse
shift
exec setpriv --reuid 65534 --regid 65534 --clear-groups "$@"`
	mount := tc.NewProcess(t, "unshare", "--mount", "--propagation", "private", "sh", "-ec", script, "sh", mkdir(t, cluster.Dir+"/devices"),
		tc.Binary(), "mount", "--config", config, dir).Start()
	inside := fmt.Sprintf("/proc/%d/root%s", mount.PID(), dir)
	out, err := asNobody("sh", "-ec", `echo mine > "$0/home/f"; cat "$0/home/f"`, inside).CombinedOutput()
	tc.Equal(t, fmt.Sprint("the user's own file: ", err), string(out), "mine\n")
	fails(t, "another user, without allow_other", errorOf(os.ReadDir(inside)), unix.EACCES)
	mount.Stop()
	tc.Equal(t, "content", cluster.Run("cat", "/home/f"), "mine\n")
}
