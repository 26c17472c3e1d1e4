//go:build rdma

package endtoend

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/Mellanox/rdmamap"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

const mib = 1 << 20

// counters is what the devices and the sockets have carried. RDMA between two
// processes of one host passes through the device, and not through loopback.
type counters struct{ rdma, sockets int64 }

func readCounters(t *testing.T) (c counters) {
	// Packets hold up to 4 KiB. Soft-RoCE and hardware name their counts differently.
	unit := map[string]int64{"rcvd_pkts": 4096, "port_rcv_packets": 4096}
	for _, device := range rdmamap.GetRdmaDeviceList() {
		for _, port := range Must(rdmamap.GetRdmaSysfsAllPortsStats(device))(t).PortStats {
			for _, stat := range slices.Concat(port.Stats, port.HwStats) {
				c.rdma += int64(stat.Value) * unit[stat.Name]
			}
		}
	}
	text := Must(os.ReadFile("/sys/class/net/lo/statistics/tx_bytes"))(t)
	c.sockets = Must(strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64))(t)
	return c
}

// byRDMA fails unless do moves so many bytes through the device, and little through sockets.
func byRDMA(t *testing.T, bytes int64, do func()) {
	t.Helper()
	before := readCounters(t)
	do()
	after := readCounters(t)
	rdma, sockets := after.rdma-before.rdma, after.sockets-before.sockets
	if t.Logf("of %d bytes, the device carried up to %d and the sockets %d", bytes, rdma, sockets); rdma < bytes*9/10 || sockets > bytes/10 {
		t.Error("the payload did not go by RDMA")
	}
}

func TestRDMAThroughAMountAndARestart(t *testing.T) {
	c := Spawn(t, Flags{Servers: 2, InMemory: true, Data: []string{"--transport", "rdma"}})
	c.Run("policy", "set", "/", "chunk_size=4MiB")
	var mounts []Mounted
	var loads []*cargo
	dir := func(i int) string { return filepath.Join(mounts[i].Dir, fmt.Sprint(i)) }
	for i, options := range []string{"registration=static", "registration=dynamic", "registration=static,direct_io", "registration=dynamic,direct_io"} {
		// Source files are small, and would ride on the socket.
		mounts = append(mounts, c.Mount("transport=rdma,inline_below=1", options))
		loads = append(loads, &cargo{tree: goSource(t, "text"), size: 13*mib + 12345})
		Check(t, os.Mkdir(dir(i), 0o755))
		byRDMA(t, loads[i].size, func() { loads[i].store(t, dir(i)) })
		if i > 0 {
			mounts[i].Stop()
		}
	}
	restart(c, mounts[0])
	for i, m := range mounts {
		if i > 0 {
			m.Start()
		}
		byRDMA(t, loads[i].size, func() { loads[i].compare(t, dir(i)) })
		m.Stop()
	}
}

func TestRDMAReplicationAndRepair(t *testing.T) {
	c := Spawn(t, Flags{Servers: 3, InMemory: true, Data: []string{"--transport", "rdma"}, Meta: []string{"--repair-after", "0s", "--seal-after", "500ms"}})
	c.Run("policy", "set", "/", "replicas=3", "chunk_size=2MiB")
	cl, admin, data := Dial(t, c.ConfigFile, &client.Options{Transport: client.TransportRDMA}), c.Admin(), Bytes(1, 5*mib)
	byRDMA(t, 3*int64(len(data)), func() { Check(t, cl.WriteFile(t.Context(), "f", data, 0o644)) })
	c.Servers[0].Kill()
	byRDMA(t, int64(len(data)), func() {
		c.AddServer()
		Eventually(t, "the new server has every chunk", func() bool {
			return !slices.ContainsFunc(admin.Chunks("f"), func(c *pb.WhereReply_Chunk) bool { return !slices.Contains(c.Replicas, "s3") })
		})
	})
	admin.Identical("f", 3)
	c.Servers[1].Kill()
	c.Servers[2].Kill()
	Same(t, "from the new server alone", Must(cl.ReadFile(t.Context(), "f"))(t), data)
}

func TestRDMAUnderAMemlockLimit(t *testing.T) {
	NeedRoot(t)
	const nobody = 65534
	dir := TempDir(t, true)
	Check(t, os.Chown(dir, nobody, nobody))
	binary, configFile, local := filepath.Join(dir, "furrow"), filepath.Join(dir, "cluster", "cluster.toml"), filepath.Join(dir, "in")
	data := Bytes(1, 24*mib)
	Check(t, errors.Join(os.WriteFile(binary, Must(os.ReadFile(Binary()))(t), 0o755), os.WriteFile(local, data, 0o644)))
	limited := func(limit string, args ...string) []string {
		return append([]string{"prlimit", "--memlock=" + limit, binary, "--config", configFile}, args...)
	}
	asNobody := func(cmd *exec.Cmd) {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, Pdeathsig: syscall.SIGTERM}
	}
	try := func(limit string, args ...string) (string, error) {
		command := limited(limit, args...)
		cmd := exec.Command(command[0], command[1:]...)
		asNobody(cmd)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	up := NewProcess(t, limited("8388608", "up", "--dir", filepath.Dir(configFile), "--servers", "2", "--transport", "rdma")...)
	up.Prepare = asNobody
	up.Start()
	for _, registration := range []string{"static", "dynamic"} {
		byRDMA(t, 2*int64(len(data)), func() {
			for _, args := range [][]string{{"put", local, "/f"}, {"get", "/f", local + "." + registration}} {
				if out, err := try("8388608", append(args, "--transport", "rdma", "--registration", registration)...); err != nil {
					t.Fatalf("%v: %s", err, out)
				}
			}
		})
		Same(t, registration, Must(os.ReadFile(local+"."+registration))(t), data)
	}
	out, err := try("65536", "get", "--transport", "rdma", "/f", local+".refused")
	if t.Log(out); err == nil || !strings.Contains(out, "locked-memory limit is 64 KiB") || !strings.Contains(out, "ulimit -l") {
		t.Errorf("with too little: got %v", err)
	}
	if out, err = try("65536", "status"); err != nil || !strings.Contains(out, "tcp (") || !strings.Contains(out, "ulimit -l") {
		t.Errorf("auto must fall back, and say why: %v: %s", err, out)
	}
}
