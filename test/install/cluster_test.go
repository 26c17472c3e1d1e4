package install

import (
	"strings"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

// TestThreeHostsByTheDocs runs the commands of docs/install.md as they stand.
func TestThreeHostsByTheDocs(t *testing.T) {
	if !isolated(t) {
		return
	}
	dir := scratch(t)
	sh(t, "../../scripts/dist %s %s", Binary(), dir)
	steps := blocks(t, "docs/install.md", "sh")
	if len(steps) != 5 {
		t.Fatalf("the page has %d steps; this test knows 5", len(steps))
	}
	install, found, join, finish, unpack := steps[0], steps[1], steps[2], steps[3], steps[4]
	hosts := newHosts(t, dir, 3)
	one, two, three := hosts[0], hosts[1], hosts[2]
	one.run(install)
	two.run(install)
	_, afterApt, _ := strings.Cut(install, "\n")
	three.run(unpack + afterApt)
	one.run(found)
	for _, h := range hosts {
		h.run(join)
	}
	contains(t, two.run(finish), "node1: 1 MiB each way, verified, by tcp", "node2: 1 MiB each way, verified, by shm", "0 faults")

	const named = "export FURROW_CONFIG=/etc/furrow/cluster.toml\n"
	three.run("head -c 3M /dev/urandom >data;" + AsNobody + " cp data /mnt/furrow/scratch/f")
	contains(t, one.run(named+"cmp data /mnt/furrow/scratch/f; furrow where --json /scratch/f"), `"replicas":["node3","node`)

	for _, h := range []host{one, three} {
		checkContents(t, h)
	}
	checkFstab(t, two)

	three.run("nft 'add table ip cut; add chain ip cut in { type filter hook input priority 0; }; add rule ip cut in ip saddr " + two.address + " ip protocol tcp reject'")
	contains(t, two.run(named+"furrow doctor || echo status $?"), "node3: unreachable from here at 192.0.2.3:7602, though gfmd reaches it", "status 1")
	three.run("systemctl stop furrow-gfsd")
	two.run("mount /mnt/furrow; cmp data /mnt/furrow/scratch/f; umount /mnt/furrow")

	one.run(`umount /mnt/furrow; systemctl stop furrow-gfsd; systemctl stop furrow-gfmd; dpkg --purge furrow
		for gone in /usr/bin/furrow /sbin/mount.furrow /etc/furrow/furrow.toml; do test ! -e $gone -a ! -L $gone; done
		test -s /var/lib/furrow/gfmd/cluster.toml -a -s /etc/furrow/cluster.toml`)
}

func checkContents(t *testing.T, h host) {
	if complaints := h.run("systemd-analyze verify --recursive-errors=no furrow-gfmd.service furrow-gfsd.service 2>&1 | { grep furrow || true; }"); complaints != "" {
		t.Errorf("systemd says of the units:\n%s", complaints)
	}
	pages := h.run("MANWIDTH=200 man --warnings furrow furrow-mount furrow-policy-set mount.furrow")
	if contains(t, pages, "furrow-doctor(1)", "direct_io          bypass", "--log-level LEVEL", "/etc/fstab"); strings.Contains(pages, "warning:") {
		t.Errorf("man warns:\n%s", pages)
	}
	contains(t, h.run(`cd "$(dirname "$(command -v furrow)")/../share"; ls zsh/*/_furrow fish/*/furrow.fish doc/furrow/docs/install.md
		source bash-completion/completions/furrow; complete -p furrow`), "__start_furrow")
}

// checkFstab leaves the host without a mount.
func checkFstab(t *testing.T, h host) {
	const mount = "mount -t furrow /etc/furrow/cluster.toml /mnt/furrow "
	for _, c := range []struct{ script, want string }{
		{"mount -a; findmnt -nro SOURCE,FSTYPE", "\n/etc/furrow/cluster.toml fuse.furrow\n"},
		{mount + "-o remount,ro || umount /mnt/furrow", "unmount it, and mount it again"},
		{"mount -f /mnt/furrow; ls -A /mnt/furrow | wc -l", "0\n"},
		{mount + "-o direct_oi || echo status $?", "did you mean direct_io?"},
		{mount + "-o transport=rdma || echo status $?", "status 32"},
		{mount + "-s -o ro,relatime,novelty,log_level=debug; touch /mnt/furrow/f || umount /mnt/furrow", "Read-only file system"},
	} {
		contains(t, h.run(c.script), c.want)
	}
}
