package doctor

import (
	"bytes"
	"errors"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/verbs"
)

// loopback shows that a port carries data, with no other host.
func (e *exam) loopback(name string, route verbs.Route) {
	switch err := sendToSelf(route); {
	case errors.Is(err, verbs.ErrMemlock):
		e.note(loopback, name, Skipped, "too little memory may be locked", raiseMemlock)
	case err != nil:
		e.noteError(loopback, name, Fault, err, "see the kernel's log (dmesg), and try the port with ib_write_bw")
	default:
		e.hasRDMA = true
		e.ok(loopback, name, "an RDMA write and a read, from the port to itself, came back right")
	}
}

func sendToSelf(route verbs.Route) error {
	const size = 5*4096 + 123 // several packets at any MTU, and a short one
	d, err := verbs.Open(route.Device)
	if err != nil {
		return err
	}
	defer d.Close()
	domain, err := d.NewDomain()
	if err != nil {
		return err
	}
	defer domain.Close()
	var ends [2]*verbs.QueuePair
	for i := range ends {
		if ends[i], err = domain.NewQueuePair(route, 1); err != nil {
			return err
		}
		defer ends[i].Close()
	}
	region, err := domain.Alloc(3*size, verbs.RemoteRead|verbs.RemoteWrite)
	if err != nil {
		return err
	}
	defer region.Close()
	sent, far, back := region.Bytes()[:size], region.Bytes()[size:2*size], region.Bytes()[2*size:3*size]
	copy(sent, id.Bytes(size))
	if err := errors.Join(ends[0].Connect(ends[1].Address()), ends[1].Connect(ends[0].Address())); err != nil {
		return err
	}
	if err := ends[0].Write(region, sent, region.Remote(far)); err != nil {
		return err
	}
	if err := ends[0].Read(region, back, region.Remote(far)); err != nil {
		return err
	}
	if !bytes.Equal(sent, back) {
		return errors.New("the data came back changed")
	}
	return nil
}
