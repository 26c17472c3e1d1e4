//go:build rdma

package endtoend

import (
	"os"
	"os/exec"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

func TestRDMADoctorTransfersWithEachServer(t *testing.T) {
	c := Spawn(t, Flags{InMemory: true})
	c.AddServer("--transport", "tcp")
	c.AddServer("--encrypt")
	d := Doctor(t, "", "--config", c.ConfigFile, "--need-rdma")
	d.Finds("transfer", "s0", "ok", "verified, by rdma")
	d.Finds("transfer", "s1", "fault", "verified, by tcp", "--transport auto")
	d.Finds("transfer", "s2", "fault", "the connection is encrypted, which rules out RDMA", "without --encrypt")
	if d.Faults != 2 {
		t.Errorf("%+v", d.Findings)
	}
}

func TestRDMADoctorNamesWhatIsBroken(t *testing.T) {
	if os.Getenv("FURROW_TEST_VM") == "" {
		t.Skip("this changes the host's devices, so it runs only in the VM")
	}
	sh := func(script string) {
		t.Helper()
		if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", script, err, out)
		}
	}
	const first, second = "rxe0 port 1", "rxe1 port 1"
	Doctor(t, "mount -t tmpfs tmpfs /etc/libibverbs.d;").Finds("provider", "rxe0", "fault", "install ibverbs-providers")
	Doctor(t, "mount -t tmpfs tmpfs /dev/infiniband;").Finds("device-node", "rxe0", "fault", "/dev/infiniband/uverbs0 is missing")
	Doctor(t, "mount -t tmpfs -o mode=700 tmpfs /dev/infiniband;"+AsNobody).Finds("device-node", "rxe0", "fault", "permission denied", "chmod 666")
	Doctor(t, ": >/tmp/libibverbs.so.1; LD_LIBRARY_PATH=/tmp").Finds("library", "", "fault", "libibverbs.so.1")
	Doctor(t, "ulimit -l 64;"+AsNobody).Finds("memlock", "", "fault", "64 KiB, too low for RDMA")

	sh("ip link add roce1 mtu 1500 type dummy; rdma link add rxe1 type rxe netdev roce1")
	t.Cleanup(func() { sh("rdma link delete rxe1; ip link delete roce1") })
	spare := Doctor(t, "ulimit -l 8192;"+AsNobody)
	spare.Finds("port", second, "warning", "the port is down", "ip link set roce1 up")
	spare.Finds("gid", first, "ok", "RoCE v2, 192.0.2.1")
	spare.Finds("mtu", first, "ok", "4096")
	spare.Finds("numa", first, "ok")
	spare.Finds("loopback", first, "ok")
	spare.Finds("memlock", "", "warning", "8 MiB")

	sh("ip link set roce1 up; ip link set roce0 down")
	t.Cleanup(func() { sh("ip link set roce0 up") })
	none := Doctor(t, "")
	none.Finds("port", first, "fault", "the port is down", "ip link set roce0 up")
	none.Finds("gid", second, "fault", "no routable RoCE v2 GID", "dev roce1")

	sh("ip address add 198.51.100.1/24 dev roce1")
	Doctor(t, "").Finds("mtu", second, "warning", "1024 bytes", "ip link set roce1 mtu 9000")
}
