package verbs_test

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/furrowfs/furrow/verbs"
)

// Both ends are in one process here. Between hosts, the two Address values and
// the Remote would travel over a socket.
func Example() {
	got, err := sendToSelf([]byte("hello"))
	if err != nil {
		fmt.Println(err) // without RDMA: why, and what to do
		return
	}
	fmt.Println(got)
}

func sendToSelf(message []byte) (string, error) {
	route, err := verbs.FindRoute(netip.IPv6Loopback())
	if err != nil {
		return "", err
	}
	device, err := verbs.Open(route.Device)
	if err != nil {
		return "", err
	}
	defer device.Close()
	domain, err := device.NewDomain()
	if err != nil {
		return "", err
	}
	defer domain.Close()

	sender, err := domain.NewQueuePair(route, 16)
	if err != nil {
		return "", err
	}
	defer sender.Close()
	receiver, err := domain.NewQueuePair(route, 1)
	if err != nil {
		return "", err
	}
	defer receiver.Close()
	if err := errors.Join(sender.Connect(receiver.Address()), receiver.Connect(sender.Address())); err != nil {
		return "", err
	}

	// The receiver offers part of an arena.
	arena, err := domain.Alloc(1<<20, verbs.RemoteRead|verbs.RemoteWrite)
	if err != nil {
		return "", err
	}
	defer arena.Close()
	inbox := arena.Bytes()[:len(message)]

	// The sender writes straight from the buffer that it has.
	source, err := domain.Register(message, verbs.Local)
	if err != nil {
		return "", err
	}
	defer source.Close()
	if err := sender.Write(source, message, arena.Remote(inbox)); err != nil {
		return "", err
	}
	return string(inbox), nil
}
