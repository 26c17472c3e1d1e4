package verbs

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/Mellanox/rdmamap"
	"golang.org/x/sys/unix"
)

func TestArenasPreferTheDevicesNode(t *testing.T) {
	defer func(dir string) { rdmamap.RdmaClassDir = dir }(rdmamap.RdmaClassDir)
	rdmamap.RdmaClassDir = t.TempDir()
	dir := filepath.Join(rdmamap.RdmaClassDir, "card", "device")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "numa_node"), []byte("0\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if card, soft := nodeOf("card"), nodeOf("soft"); card != 0 || soft != -1 {
		t.Fatalf("nodes are %d and %d, want 0 and -1", card, soft)
	}
	mapping, err := unix.Mmap(-1, 0, 1<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Munmap(mapping) //nolint:errcheck // the test is over
	preferNode(mapping, nodeOf("card"))
	// A kernel without NUMA has no such file, and nothing to prefer.
	if maps, err := os.ReadFile("/proc/self/numa_maps"); err == nil && !strings.Contains(string(maps), fmt.Sprintf("%x prefer:0", address(mapping))) {
		t.Errorf("the mapping at %x does not prefer node 0:\n%s", address(mapping), maps)
	}
}
