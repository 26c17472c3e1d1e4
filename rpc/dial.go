package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/timing"
)

type dialing struct {
	address    string
	tls        *tls.Config
	who        Identity
	server     id.Server
	deadline   time.Duration
	congestion string
	sent       *atomic.Uint64
	// roster, if set, receives a gfmd's.
	roster **pb.Roster
}

func dialOnce(ctx context.Context, d dialing) (*Conn, error) {
	dialed, err := (&net.Dialer{Timeout: timing.Silence}).DialContext(ctx, "tcp", d.address)
	if err != nil {
		return nil, dialError(ctx, err)
	}
	socket, err := newSocket(dialed, d.congestion)
	if err != nil {
		return nil, dialError(ctx, err)
	}
	_ = socket.SetDeadline(time.Now().Add(timing.Silence))
	w := newWire(socket)
	if w.sent = d.sent; d.tls != nil {
		w.socket = secured{tls.Client(w.socket, d.tls)}
	}
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	if err = w.greet(d.who, d.server, d.roster); err == nil {
		err = socket.reading.waiter.Arm()
	}
	if !stop() || err != nil {
		socket.Close()
		return nil, dialError(ctx, err)
	}
	_ = socket.SetDeadline(time.Time{})
	c := &Conn{
		wire: w, deadline: d.deadline, slots: make(chan struct{}, maxInFlight),
		closed: make(chan struct{}), pending: map[callID]*exchange{},
		idle: socket.reading.waiter, midFrame: socket.Waiter(ready.Readable),
	}
	go c.receive()
	go c.watch()
	return c, nil
}

func dialError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if errors.Is(err, auth.ErrWrongCluster) {
		return fault.New(syscall.EACCES, "%v", err)
	}
	if _, refused := errors.AsType[*fault.Error](err); refused {
		return err
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	// Nobody listening is worth telling from somebody not answering.
	failure := fault.As(fault.Of(fault.Unreachable, "%v", err))
	if errors.Is(err, syscall.ECONNREFUSED) {
		failure.Errno = syscall.ECONNREFUSED
	}
	return &failure
}

// Renewal is where a later generation of a credential may be found.
type Renewal interface {
	Credential() auth.Credential
	Reload() error
}

// dial tries once more after a refusal, if the credential has been rotated meanwhile.
func dial(ctx context.Context, d dialing) (*Conn, error) {
	renewal := d.who.Renewal
	if renewal == nil {
		return dialOnce(ctx, d)
	}
	d.who.Credential = renewal.Credential()
	c, err := dialOnce(ctx, d)
	if errors.Is(err, syscall.EKEYREVOKED) {
		if unread := renewal.Reload(); unread != nil {
			return nil, fault.New(syscall.EKEYREVOKED, "%v (%v)", err, unread)
		}
		if renewal.Credential().Succeeds(d.who.Credential) {
			d.who.Credential = renewal.Credential()
			return dialOnce(ctx, d)
		}
	}
	return c, err
}
