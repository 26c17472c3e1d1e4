package verbs

import (
	"errors"
	"fmt"
)

// A Device is an open RDMA adapter. One is enough for a whole process.
type Device struct {
	name string
	node int // NUMA, or -1
	hw   adapter
	life lifetime
}

// Open opens the device with the given name, such as a [Route] holds.
func Open(name string) (*Device, error) {
	hw, err := openAdapter(name)
	if err != nil {
		return nil, err
	}
	return newDevice(name, hw), nil
}

func newDevice(name string, hw adapter) *Device {
	return &Device{name: name, node: nodeOf(name), hw: hw, life: lifetime{free: hw.close}}
}

// Close refuses new domains, and frees the device once the existing ones are gone.
func (d *Device) Close() error { return d.life.close() }

// A Domain is a protection domain: its regions can be reached through all of
// its queue pairs, and through no others.
type Domain struct {
	device *Device
	hw     hwDomain
	life   lifetime
}

// NewDomain returns an empty domain.
func (d *Device) NewDomain() (*Domain, error) {
	if err := d.life.acquire(); err != nil {
		return nil, fmt.Errorf("create a domain on %s: %w", d.name, err)
	}
	hw, err := d.hw.newDomain()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create a domain on %s: %w", d.name, err), d.life.release())
	}
	free := func() error { return errors.Join(hw.close(), d.life.release()) }
	return &Domain{device: d, hw: hw, life: lifetime{free: free}}, nil
}

// Close refuses new regions and queue pairs, and frees the domain once the
// existing ones are closed. It does not close them or cut off any peer.
func (d *Domain) Close() error { return d.life.close() }
