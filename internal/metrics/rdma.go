package metrics

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/Mellanox/rdmamap"
)

// RDMAPorts is a Source for the host's ports. Drivers name their own counters,
// so the name is a label.
func RDMAPorts(_ context.Context, m Sink) error {
	for _, device := range rdmamap.GetRdmaDeviceList() {
		dir := filepath.Join(rdmamap.RdmaClassDir, device, rdmamap.RdmaPortsdir)
		ports, _ := os.ReadDir(dir) // a device may go at any time, and has either kind of counter or both
		for _, port := range ports {
			m := m.With("device", device).With("port", port.Name())
			state, _ := os.ReadFile(filepath.Join(dir, port.Name(), "state"))
			m.Truth("rdma_port_active", "1 for a port that can carry data.", strings.Contains(string(state), "ACTIVE"))
			number, _ := strconv.Atoi(port.Name())
			standard, _ := rdmamap.GetRdmaSysfsStats(device, number)
			own, _ := rdmamap.GetRdmaSysfsHwStats(device, number)
			seen := map[string]bool{"lifespan": true} // which is a setting
			for _, c := range slices.Concat(standard, own) {
				if !seen[c.Name] {
					seen[c.Name] = true
					m.With("counter", c.Name).Counter("rdma_port_counter_total", "A counter of the port, for all programs of the host.", float64(c.Value))
				}
			}
		}
	}
	return nil
}
