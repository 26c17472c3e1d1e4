package rpc

import (
	"context"
	"errors"
	"syscall"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
)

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

// Refuse has the server refuse revoked credentials from now on. It returns once
// their connections, and the calls on them, have ended.
func (s *Server) Refuse(r *pb.Revocations) {
	var refused []*Peer
	s.mu.Lock()
	s.revocations = r
	for _, p := range s.lanes {
		if auth.Admit(r, p.Claims) != nil {
			refused = append(refused, p)
		}
	}
	s.mu.Unlock()
	for _, p := range refused {
		p.Close()
	}
	for _, p := range refused {
		<-p.finished
	}
}
