package faults

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

// network is hosts on a bridge. The clients, in this process, are at clientHost.
type network struct {
	t          *testing.T
	dir        string
	configFile string
	meta       *Process
	servers    []*Process
}

const clientHost = "192.0.2.1"

// host returns the namespace and address of a gfsd; -1 is gfmd.
func host(i int) (name, address string) { return fmt.Sprint("h", i+1), fmt.Sprint("192.0.2.", 11+i) }

func (n *network) sh(format string, args ...any) {
	n.t.Helper()
	if out, err := exec.Command("sh", "-ec", fmt.Sprintf(format, args...)).CombinedOutput(); err != nil {
		n.t.Fatalf("%s: %v: %s", fmt.Sprintf(format, args...), err, out)
	}
}

func newNetwork(t *testing.T, servers int, metaFlags ...string) *network {
	n := &network{t: t, dir: TempDir(t, true)}
	n.configFile = filepath.Join(n.dir, "gfmd", "cluster.toml")
	n.sh("mount -t tmpfs tmpfs /run; ip link add hub type bridge; ip addr add %s/24 dev hub; ip link set hub up", clientHost)
	for i := -1; i < servers; i++ {
		name, address := host(i)
		n.sh(`ip netns add %[1]s; ip link add %[1]s type veth peer name eth0 netns %[1]s; ip link set %[1]s master hub up
			ip -n %[1]s addr add %[2]s/24 dev eth0; ip -n %[1]s link set eth0 up; ip -n %[1]s link set lo up`, name, address)
		inside := []string{"ip", "netns", "exec", name, Binary()}
		if i < 0 {
			n.meta = NewProcess(t, slices.Concat(inside, []string{"gfmd", "--dir", filepath.Dir(n.configFile), "--listen", address + ":7601"}, metaFlags)...).Start()
			continue
		}
		n.servers = append(n.servers, NewProcess(t, append(inside,
			"gfsd", "--config", n.configFile, "--dir", filepath.Join(n.dir, Name(i)), "--listen", address+":7602", "--name", Name(i), "--domain", Name(i))...).Start())
	}
	return n
}

// isolate drops all packets between a host and others, until heal.
func (n *network) isolate(i int, others ...string) (heal func()) {
	name, _ := host(i)
	n.sh(`ip netns exec %s nft -f - <<'END'
table ip cut {
	chain in { type filter hook input priority 0; ip saddr { %[2]s } drop; }
	chain out { type filter hook output priority 0; ip daddr { %[2]s } drop; }
}
END`, name, strings.Join(others, ", "))
	return func() { n.sh("ip netns exec %s nft delete table ip cut", name) }
}
