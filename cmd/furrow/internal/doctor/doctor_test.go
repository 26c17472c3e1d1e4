package doctor

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/verbs"
)

// These are the faults that soft-RoCE and one clock cannot show. The others are
// in test/cli and test/endtoend.

func hostWith(t *testing.T, files map[string]string) *exam {
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if os.MkdirAll(filepath.Dir(path), 0o755) != nil || os.WriteFile(path, []byte(text+"\n"), 0o644) != nil {
			t.Fatal("cannot write", path)
		}
	}
	return &exam{sys: dir, dev: dir}
}

func last(t *testing.T, e *exam, c Check, r Result, text string) {
	t.Helper()
	if f := e.findings[len(e.findings)-1]; f.Check != c || f.Result != r || !strings.Contains(f.Detail+"|"+f.Fix, text) || (f.Fix == "") != (r == OK) {
		t.Errorf("got %+v; want %s, %s and %q", f, c, r, text)
	}
}

func TestAdapters(t *testing.T) {
	e := hostWith(t, map[string]string{"bus/pci/devices/0000:3b:00.0/class": "0x020700"})
	e.rdma()
	last(t, e, device, Warning, "the adapter at PCI 0000:3b:00.0")

	e = hostWith(t, map[string]string{"class/infiniband/siw0/node_type": "4: RNIC"})
	e.rdma()
	last(t, e, device, Fault, "iWARP")

	e = hostWith(t, map[string]string{"class/infiniband/mlx5_0/node_type": "1: CA"})
	e.rdma()
	last(t, e, deviceNode, Fault, "modprobe ib_uverbs")
	e.fuse()
	last(t, e, fuse, Warning, "modprobe fuse")
}

func TestInfiniBandPorts(t *testing.T) {
	e := hostWith(t, nil)
	p := verbs.Port{Device: "mlx5_0", Number: 1, LinkLayer: verbs.InfiniBand, State: verbs.PortInit, MTU: 2048}
	e.port(p)
	last(t, e, port, Fault, "subnet manager")
	p.State, p.GIDs = verbs.PortActive, []verbs.GID{{Type: verbs.GIDInfiniBand, Addr: netip.MustParseAddr("fe80::1")}}
	if _, usable := e.port(p); !usable {
		t.Error("a link-local GID is all that InfiniBand needs")
	}
	last(t, e, mtu, Warning, "2048 bytes")
}

func TestNUMA(t *testing.T) {
	e := hostWith(t, map[string]string{"devices/system/node/node1/cpulist": "4-7,12"})
	for core, want := range map[int]Result{0: Warning, 4: OK, 7: OK, 8: Warning, 12: OK} {
		var allowed unix.CPUSet
		allowed.Set(core)
		e.numa(verbs.Port{NUMANode: 1}, &allowed)
		last(t, e, numa, want, "cores 4-7,12")
	}
}

func TestClocks(t *testing.T) {
	e := new(exam)
	for offset, want := range map[time.Duration]string{time.Hour: "ahead of", -time.Hour: "behind", 0: "within"} {
		e.compareClocks("s", func() (*pb.Inspection, error) { return &pb.Inspection{Now: time.Now().Add(offset).UnixNano()}, nil }, true)
		last(t, e, clock, map[bool]Result{true: OK, false: Warning}[offset == 0], fmt.Sprint(want, " "))
	}
}
