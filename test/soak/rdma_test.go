//go:build rdma

package soak

import (
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
)

func TestRDMASoak(t *testing.T) {
	if *duration == 0 {
		t.Skip("this runs only with -duration, as from scripts/test-rdma --soak")
	}
	// The pace is one that an emulated machine can keep.
	soak(t, links{
		transport: client.TransportRDMA, rest: 4 * time.Second,
		mounts:   [2]string{"transport=rdma,registration=static", "transport=rdma,registration=dynamic,direct_io"},
		features: []feature{{"mount_payload_bytes_total", `transport="rdma"`}, {"mount_pinned_bytes", ""}, {"gfsd_pinned_bytes", ""}},
	})
}
