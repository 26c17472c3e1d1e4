//go:build !cgo

package verbs

import (
	"errors"
	"net/netip"
	"testing"
)

func TestLeftOut(t *testing.T) {
	_, portsErr := Ports()
	_, routeErr := FindRoute(netip.IPv6Loopback())
	_, openErr := Open("mlx5_0")
	for _, err := range []error{portsErr, routeErr, openErr} {
		if !errors.Is(err, ErrUnavailable) {
			t.Errorf("got %v, want ErrUnavailable", err)
		}
		wantError(t, err, "left out of this build")
	}
}
