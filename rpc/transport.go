package rpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// Transport is how payloads move. The zero value means Auto.
type Transport string

// The transports. Auto takes the first of the others that works.
const (
	Auto Transport = "auto"
	Shm  Transport = "shm"
	RDMA Transport = "rdma"
	TCP  Transport = "tcp"
)

// Check refuses an unknown transport.
func (t Transport) Check() error { return oneOf("transport", t, Auto, Shm, RDMA, TCP) }

func (t Transport) automatic() bool { return t == Auto || t == "" }

func (t Transport) allows(other Transport) bool { return t.automatic() || t == other }

// Registration is how a caller's memory is opened to RDMA. The zero value means Automatic.
type Registration string

// The kinds of registration.
const (
	// Automatic is Dynamic for large requests, and Static for others.
	Automatic Registration = "auto"
	// Static copies through an arena that stays registered.
	Static Registration = "static"
	// Dynamic registers the caller's own buffer for the call.
	Dynamic Registration = "dynamic"
)

// Check refuses an unknown registration.
func (r Registration) Check() error { return oneOf("registration", r, Automatic, Static, Dynamic) }

func oneOf[T ~string](what string, value T, known ...T) error {
	if value == "" || slices.Contains(known, value) {
		return nil
	}
	names := make([]string, len(known))
	for i, k := range known {
		names[i] = string(k)
	}
	return fmt.Errorf("unknown %s %q: choose one of %s", what, value, strings.Join(names, ", "))
}

// Way is the path that a payload really took.
type Way uint8

// The ways.
const (
	BySocket Way = iota
	ByShm
	ByStatic
	ByDynamic
	ByRegistered
	ways
)

// exposer is the caller's side of a one-sided transport.
type exposer interface {
	// expose opens buf, or a stand-in of its size, to the server.
	expose(ctx context.Context, buf []byte, fill bool, whole int) (exposure, error)
	// close cuts the server off from all that is exposed. Exposures that are
	// still out stay valid memory until they are released.
	close()
}

type exposure struct {
	window window
	way    Way
	// standIn is what the window really shows; nil if that is the caller's buffer.
	standIn []byte
	// release may be called only after the reply, or after the exposer's
	// close: until then the server can write to the window.
	release func()
}

// probeSize spans several packets at any MTU, and ends in a short one. A
// fabric that drops large packets passes a handshake, but not this.
const probeSize = 5*4096 + 123

// prove moves checked data both ways through a new rail, on each of its queue pairs.
func prove(ctx context.Context, c *Conn, r *rail, queuePairs int) error {
	e, err := r.expose(ctx, make([]byte, probeSize), true, 0)
	if err != nil {
		return err
	}
	defer e.release()
	for e.window.rail = r.number; err == nil && queuePairs > 0; queuePairs-- {
		sent := id.Bytes(probeSize)
		copy(e.standIn, sent)
		err = c.do(ctx, &exchange{
			code: probe.code, request: &pb.Probe{Crc: sums.CRC(sent)}, reply: new(pb.Empty),
			Data: Data{Send: sent}, window: &e.window,
		})
		if invert(sent); err == nil && !bytes.Equal(e.standIn, sent) {
			err = errors.New("the test transfer came back changed")
		}
	}
	if err != nil {
		r.close()
	}
	return err
}

func answerProbe(r *Request, q *pb.Probe) (*pb.Empty, error) {
	if !r.OneSided() || r.Payload == nil {
		return nil, fault.New(syscall.EINVAL, "a probe needs a window")
	}
	if sums.CRC(r.Payload) != q.GetCrc() {
		return nil, fault.Of(fault.Transport, "the test transfer arrived changed")
	}
	invert(r.Payload)
	r.out = r.Payload
	return &pb.Empty{}, nil
}

func invert(b []byte) {
	for i := range b {
		b[i] = ^b[i]
	}
}

// install gives the peer the rail that connect makes. One is set up at a time, as
// that may wait for the caller, with a descriptor.
func (p *Peer) install(number uint32, b breadth, connect func() (remoteMemory, error)) error {
	if !p.installing.TryLock() {
		return fault.New(syscall.EBUSY, "the connection is already setting up a rail")
	}
	defer p.installing.Unlock()
	if number >= maxRails || p.rails[number].Load() != nil {
		return fault.New(syscall.EINVAL, "rail %d is taken, or past the limit of %d", number, maxRails)
	}
	if err := processDoor.widen(p, b); err != nil {
		return err
	}
	m, err := connect()
	if err != nil {
		_ = processDoor.widen(p, -b) // which cannot fail
		return err
	}
	p.rails[number].Store(&m)
	return nil
}

func (s *Server) offers(t Transport) error {
	if !s.options.Transport.allows(t) {
		return fault.New(syscall.EOPNOTSUPP, "the server was started with transport %s", s.options.Transport)
	}
	return nil
}
