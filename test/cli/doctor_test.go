package cli

import (
	"bytes"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/furrowfs/furrow/internal/config"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// withoutDevices hides the host's RDMA devices, if it has any.
const withoutDevices = "mount -t tmpfs tmpfs /sys/class;"

func TestDoctorWithoutACluster(t *testing.T) {
	t.Parallel()
	tc.NeedRoot(t)
	tc.NeedCommands(t, "ldconfig", "setpriv")
	bare := tc.Doctor(t, withoutDevices)
	bare.Finds("library", "", "ok", "loads")
	bare.Finds("device", "", "warning", "no RDMA device")
	bare.Finds("config", "", "skipped", "--config")
	equal(t, bare.Faults, 0)
	tc.Doctor(t, withoutDevices, "--need-rdma").Finds("device", "", "fault", "no RDMA device")

	// A whiteout in an overlay takes the library out of its directory.
	gone := tc.Doctor(t, withoutDevices+`mount -t tmpfs tmpfs /run; mknod /run/libibverbs.so.1 c 0 0
		dir=$(dirname "$(ldconfig -p | awk '$1 == "libibverbs.so.1" { print $NF; exit }')")
		mount -t overlay overlay -o "ro,lowerdir=/run:$dir" "$dir";`)
	gone.Finds("library", "", "warning", "libibverbs.so.1: cannot open", "install rdma-core")

	const low = withoutDevices + "ulimit -l 64;"
	tc.Doctor(t, low+tc.AsNobody, "--need-rdma").Finds("memlock", "", "fault", "64 KiB, too low for RDMA", "ulimit -l unlimited")
	tc.Doctor(t, low).Finds("memlock", "", "warning", "64 KiB, too low for RDMA")
}

func TestDoctorExaminesACluster(t *testing.T) {
	s := spawn(t, tc.Flags{})
	s.AddServer("--transport", "tcp")
	ours := tc.Must(config.Load(s.ConfigFile))(t)
	with := func(c config.Cluster) tc.Diagnosis {
		path := filepath.Join(t.TempDir(), config.FileName)
		tc.Check(t, c.Save(path))
		return tc.Doctor(t, "", "--config", path)
	}
	well := with(ours)
	well.Finds("credential", "", "ok", "admin")
	well.Finds("clock", "gfmd", "ok")
	well.Finds("transfer", "s0", "ok", "verified, by shm")
	well.Finds("transfer", "s1", "", "verified, by tcp")

	forged, foreign := ours, ours
	forged.Credential.Secret, foreign.CA = bytes.Repeat([]byte{1}, 32), "sha256:"+strings.Repeat("0", 64)
	with(forged).Finds("credential", "", "fault", "the credential was refused", "copy cluster.toml")
	forged.Addresses = append(forged.Addresses, strings.Replace(ours.Addresses[0], "127.0.0.1", "localhost", 1))
	with(forged).Finds("credential", "", "fault", "the credential was refused", "copy cluster.toml")
	with(foreign).Finds("credential", "", "fault", "another cluster")
	tc.Doctor(t, "", "--config", s.Dir+"/missing").Finds("config", "", "fault", "no such file")

	s.Servers[1].Stop()
	tc.Check(t, os.Chmod(s.ConfigFile, 0o644))
	tc.Eventually(t, "s1 is down", func() bool { return strings.Contains(s.ok("status"), `"s1" is down`) })
	stdout, _ := s.expect(1, []string{"doctor"})
	contains(t, stdout, "FAULT", "s1: down: unreachable at 127.0.0.1:", "fix: start it on ", "fix: chmod o-r", "s0: 1 MiB each way")
	s.Servers[0].Stop()
	s.Meta.Stop()
	with(ours).Finds("gfmd", "", "fault", "connection refused", "start gfmd")
}

// flipping passes a stream on, and spoils one byte deep inside it while on is set.
type flipping struct {
	io.Reader
	on   *atomic.Bool
	seen int
}

func (f *flipping) Read(p []byte) (int, error) {
	const at = 500_000
	n, err := f.Reader.Read(p)
	if f.on.Load() && f.seen <= at && at < f.seen+n {
		p[at-f.seen] ^= 1
	}
	f.seen += n
	return n, err
}

func TestDoctorVerifiesWhatItTransfers(t *testing.T) {
	s := spawn(t, tc.Flags{})
	front := tc.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer front.Close()
	// The gfsd takes the same port at another address of loopback.
	back := strings.Replace(front.Addr().String(), "127.0.0.1", "127.0.0.2", 1)
	var up, down atomic.Bool
	go func() {
		for {
			near, err := front.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", back)
			if err != nil {
				near.Close()
				continue
			}
			go func() { _, _ = io.Copy(far, &flipping{Reader: near, on: &up}); far.Close() }()
			go func() { _, _ = io.Copy(near, &flipping{Reader: far, on: &down}); near.Close() }()
		}
	}()
	s.AddServer("--transport", "tcp", "--listen", back, "--advertise", front.Addr().String())
	up.Store(true)
	tc.Doctor(t, "", "--config", s.ConfigFile).Finds("transfer", "s1", "fault", "arrived changed")
	up.Store(false)
	down.Store(true)
	tc.Doctor(t, "", "--config", s.ConfigFile).Finds("transfer", "s1", "fault", "came back changed")
	front.Close()
	tc.Doctor(t, "", "--config", s.ConfigFile).Finds("gfsd", "s1", "fault", "unreachable")
}
