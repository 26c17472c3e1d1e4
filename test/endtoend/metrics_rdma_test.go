//go:build rdma

package endtoend

import (
	"os"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

func TestRDMAMetrics(t *testing.T) {
	dir := TempDir(t, true)
	t.Cleanup(func() { Unmount(dir + "/mnt") })
	up := NewProcess(t, Binary(), "up", "--dir", dir+"/data", "--mount", dir+"/mnt", "-o", "transport=rdma", "--metrics", ":0").Start()
	before := up.Scrape()
	Check(t, os.WriteFile(dir+"/mnt/f", Bytes(1, 2*mib), 0o644))
	after := up.Scrape()
	after.CheckQueries(t, true)
	for _, want := range [][]string{
		{"rdma_port_counter_total", `counter="`, `port="1"`},
		{"gfsd_payload_bytes_total", `transport="rdma"`, `direction="received"`},
		{"mount_payload_bytes_total", `transport="rdma"`},
	} {
		was, _ := before.Sum(want[0], want[1:]...)
		if is, _ := after.Sum(want[0], want[1:]...); is <= was {
			t.Errorf("%v went from %v to %v", want, was, is)
		}
	}
	for _, want := range [][]string{{"rdma_port_active"}, {"mount_links", `transport="rdma"`}, {"mount_pinned_bytes"}, {"gfsd_pinned_bytes"}} {
		if is, _ := after.Sum(want[0], want[1:]...); is <= 0 {
			t.Errorf("%v is %v", want, is)
		}
	}
}
