package cli

import (
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestSystemdHearsOfReadinessAndStopping(t *testing.T) {
	t.Parallel()
	dir := tc.TempDir(t, true)
	socket := tc.Must(net.ListenPacket("unixgram", filepath.Join(dir, "notify")))(t)
	defer socket.Close()
	hear := func() string {
		message := make([]byte, 4096)
		tc.Check(t, socket.SetDeadline(time.Now().Add(2*time.Minute)))
		n, _, err := socket.ReadFrom(message)
		tc.Check(t, err)
		return string(message[:n])
	}
	up := withEnvironment(tc.NewProcess(t, tc.Binary(), "up", "--dir", dir+"/data"), "NOTIFY_SOCKET="+socket.LocalAddr().String())
	up.Launch()
	equal(t, hear(), "READY=1")
	using(t, dir+"/data/cluster.toml").write("/f", []byte("it serves"))
	up.Stop()
	equal(t, hear(), "STOPPING=1")
}

func TestMountWaitsForACluster(t *testing.T) {
	s := spawn(t, tc.Flags{})
	on := mountPoint(t, s.Dir)
	tc.Check(t, os.Mkdir(on, 0o755))
	s.Meta.Stop()
	m := tc.NewProcess(t, tc.Binary(), "mount", "--config", s.ConfigFile, "--wait", "5m", on)
	m.Launch()
	// By the time that this gives up, the other would have too.
	s.fails(1, "start the cluster", "mount", "--wait", "500ms", on)
	s.Meta.Start()
	tc.Eventually(t, "it is mounted", func() bool { return mounted(t, on) })
}
