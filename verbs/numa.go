package verbs

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"github.com/Mellanox/rdmamap"
	"golang.org/x/sys/unix"
)

// nodeOf returns a device's NUMA node, or -1. It is one read, where Ports
// surveys the whole PCI bus.
func nodeOf(device string) int {
	text, _ := os.ReadFile(filepath.Join(rdmamap.RdmaClassDir, device, "device", "numa_node"))
	node, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return -1
	}
	return node
}

// preferNode asks that the pages of an untouched mapping come from a node, as
// long as it has any. Where that is refused, memory is only further away.
func preferNode(mapping []byte, node int) {
	const preferred, wordBits = 1, 64
	if node < 0 {
		return
	}
	mask := make([]uint64, node/wordBits+1)
	mask[node/wordBits] = 1 << (node % wordBits)
	_, _, _ = unix.Syscall6(unix.SYS_MBIND, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)),
		preferred, uintptr(unsafe.Pointer(&mask[0])), uintptr(len(mask)*wordBits+1), 0)
}
