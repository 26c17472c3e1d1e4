package gfmd

import (
	"cmp"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// term is what a Member lends the Server of one tenure. It is an rpc.Shared, so no
// answer leaves without the lease: none from the cache, no grant, no lock, and no
// renewal of another's lease.
type term struct {
	*sharedkv.Writer
	roster   *roster
	store    stores.Address
	listener net.Listener
}

// Roster implements rpc.Shared.
func (t *term) Roster() *pb.Roster {
	r := &pb.Roster{Self: t.roster.self, Addresses: t.roster.addresses()}
	if t.Holds() {
		r.Active = r.Self
	}
	return r
}

// shared is nil for a server that has its store to itself.
func (s *Server) shared() rpc.Shared {
	if s.config.term == nil {
		return nil
	}
	return s.config.term
}

// metas returns the addresses that clients and gfsd are to learn.
func (s *Server) metas() []string {
	if s.config.term == nil {
		return nil
	}
	return s.config.term.roster.addresses()
}

func (s *Server) handleStandbys(server *rpc.Server) {
	t := s.config.term
	if t == nil {
		return
	}
	rpc.StandBy.Handle(server, func(r *rpc.Request, q *pb.MetaStatus) (*pb.Roster, error) {
		if !r.Is(pb.Role_ROLE_SERVER) {
			return nil, fault.New(syscall.EPERM, "only the cluster's servers may make this call")
		}
		if _, _, err := net.SplitHostPort(q.Address); err != nil || len(q.Address) > maxAddress {
			return nil, fault.New(syscall.EINVAL, "the address is malformed, or longer than %d bytes", maxAddress)
		}
		if q.Address == t.roster.self {
			return nil, fault.New(syscall.EINVAL, "the active gfmd has the address %s too", q.Address)
		}
		t.roster.hear(q.Address)
		return t.Roster(), nil
	})
}

// maxAddress keeps a full roster within a frame of the handshake.
const maxAddress = 100

// describeStore adds the store and the gfmd to a status.
func (c call) describeStore(reply *pb.StatusReply) {
	t := c.config.term
	if t == nil {
		reply.Gfmd = []*pb.MetaStatus{{Address: c.access.Addresses[0], State: pb.MetaStatus_STATE_ACTIVE}}
		reply.Store = &pb.StoreStatus{Engine: "Pebble"}
		if c.isAdmin() {
			reply.Store.Address = stores.PebbleDir(c.config.Dir)
		}
		return
	}
	health := t.Health()
	reply.Gfmd = t.roster.states()
	reply.Store = &pb.StoreStatus{Engine: cmp.Or(health.Engine, string(t.store.Kind())), Bytes: uint64(health.Bytes), Quota: uint64(health.Quota)}
	for _, m := range reply.Gfmd {
		if m.State == pb.MetaStatus_STATE_DOWN {
			reply.Warnings = append(reply.Warnings, fmt.Sprintf("gfmd at %s is down", m.Address))
		}
	}
	if time.Since(t.Loss) < forgetAfter {
		reply.Warnings = append(reply.Warnings, fmt.Sprintf(
			"the metadata store has lost acknowledged changes, as when an asynchronous standby is promoted: run furrow fsck --repair, if you have not since %s",
			t.Loss.Format(time.RFC3339)))
	}
	if c.isAdmin() {
		reply.Store.Address, reply.Store.Host = t.store.String(), t.Host()
		reply.Warnings = append(reply.Warnings, health.Warnings...)
	}
}
