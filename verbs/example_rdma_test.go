//go:build rdma

package verbs_test

import "testing"

// The example has no output to check on a host without a device.
func TestRDMAExample(t *testing.T) {
	if got, err := sendToSelf([]byte("hello")); got != "hello" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
}
