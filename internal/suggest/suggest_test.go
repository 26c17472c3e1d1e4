package suggest

import (
	"strings"
	"testing"
)

func TestNearest(t *testing.T) {
	known := []string{"rdma", "tcp", "ro", "listen", "min-replicas", "prefetch-n", "prefetch-k"}
	for typed, want := range map[string]string{
		"rmda": "rdma", "RDMA": "rdma", "tpc": "tcp", "lisen": "listen", "listenn": "listen", "min_replica": "min-replicas",
		"minreplicas": "min-replicas", "prefetch-k": "prefetch-k",
		"": "", "o": "", "pigeon": "", "udp": "", strings.Repeat("x", 1<<20): "",
	} {
		if got := Nearest(typed, known); got != want {
			t.Errorf("Nearest(%.20q) = %q, want %q", typed, got, want)
		}
	}
}
