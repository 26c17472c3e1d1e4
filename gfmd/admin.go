package gfmd

import (
	"context"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

var errNotAdmin = fault.New(syscall.EPERM, "this needs an admin credential")

func (s *Server) handleAdmin(server *rpc.Server) {
	rpc.Register.Handle(server, func(r *rpc.Request, q *pb.RegisterRequest) (*pb.RegisterReply, error) {
		if !mayServe(r.Peer) {
			return nil, errNotServer
		}
		r.Exempt() // a gfsd may have an admin's credential
		return s.register(r.Context(), r.Peer, q)
	})
	rpc.Heartbeat.Handle(server, func(r *rpc.Request, q *pb.HeartbeatRequest) (*pb.HeartbeatReply, error) {
		reply, err := s.fleet.Heartbeat(r.Context(), r.Peer, q)
		if err != nil {
			return nil, err
		}
		for _, name := range q.Damaged {
			s.keeper.Report(name)
		}
		reply.Revocations = s.keyring.Revocations().Revision // read after the floor
		reply.Moment, reply.Gfmd = s.history.Now(), s.metas()
		return reply, nil
	})
	handle(s, server, rpc.Status, call.status)
	handle(s, server, rpc.Describe, func(c call, r *pb.ClientReport) (*pb.Empty, error) {
		return &pb.Empty{}, c.leases.Describe(c.client, r)
	})
	handle(s, server, rpc.Clients, adminsOnly(func(c call, q *pb.ClientsRequest) (*pb.ClientsReply, error) {
		return c.leases.List(c.client, id.Client(q.From)), nil
	}))
	handle(s, server, rpc.Where, call.where)
	handle(s, server, rpc.Policy, call.policy)
	handle(s, server, rpc.Quota, call.quota)
	handle(s, server, rpc.Fsck, fleetWide(s.keeper.Fsck))
	handle(s, server, rpc.Drain, fleetWide(s.keeper.Drain))
	handle(s, server, rpc.Rebalance, fleetWide(s.keeper.Rebalance))
}

func (c call) isAdmin() bool { return c.claims.GetRole() == pb.Role_ROLE_ADMIN }

func adminsOnly[Q, R any](serve func(call, Q) (R, error)) func(call, Q) (R, error) {
	return func(c call, q Q) (reply R, err error) {
		if !c.isAdmin() {
			return reply, errNotAdmin
		}
		return serve(c, q)
	}
}

// fleetWide is adminsOnly for a command on all gfsd. One that carries on after a
// takeover must not miss the servers that are slower to.
func fleetWide[Q, R any](serve func(context.Context, Q) (R, error)) func(call, Q) (R, error) {
	return adminsOnly(func(c call, q Q) (reply R, err error) {
		if c.fleet.Gathering() {
			return reply, fault.Of(fault.Again, "gfmd has just started, and is waiting for its gfsd")
		}
		return serve(c.ctx, q)
	})
}

func (c call) policy(q *pb.PolicyRequest) (reply *pb.PolicyReply, err error) {
	err = c.layouts.Locked(c.ctx, id.Ino(q.Ino), func(n *record.Inode) error {
		if q.ChunkSize != nil && n.IsRegular() && (n.Attr.Size > 0 || c.leases.IsOpen(n.Ino())) {
			return fault.New(syscall.EBUSY, "the chunk size of a file is fixed once it is open or has data; set it on the directory, and copy the file")
		}
		reply, err = repeatable((*namespace.Op).SetPolicy)(c, q)
		return err
	})
	if q.Replicas != nil {
		c.keeper.Kick()
	}
	return reply, err
}

func (c call) quota(q *pb.QuotaRequest) (*pb.QuotaReply, error) {
	if q.Bytes != nil || q.Files != nil {
		if !c.isAdmin() {
			return nil, errNotAdmin
		}
		if err := namespace.CheckNesting(c.ctx, c.db, q); err != nil {
			return nil, err
		}
		defer c.recount()
	}
	return repeatable((*namespace.Op).Quota)(c, q)
}

func (c call) where(q *pb.WhereRequest) (*pb.WhereReply, error) {
	const pageSize = 1024
	if _, err := c.getAttr(&pb.InodeRequest{Ino: q.Ino}); err != nil {
		return nil, err
	}
	from := record.Place{Ino: id.Ino(q.Ino), Index: id.Index(q.From)}
	page, err := c.db.Scan(c.ctx, from.Under(record.Chunks), record.End(record.Under(record.Chunks, from.Ino)), pageSize)
	if err != nil {
		return nil, err
	}
	reply := &pb.WhereReply{More: len(page) == pageSize}
	for _, pair := range page {
		r := new(pb.ChunkRecord)
		if err := record.Parse(pair, r); err != nil {
			return nil, err
		}
		chunk := &pb.WhereReply_Chunk{
			Index: uint64(record.PlaceOf(pair.Key).Index), Id: r.Id, Length: r.Length, Epoch: r.Epoch, Generation: r.Generation, Sealed: r.Sealed,
		}
		for _, replica := range r.Replicas {
			chunk.Replicas = append(chunk.Replicas, c.fleet.Get(id.Server(replica.Server)).Name)
		}
		reply.Chunks = append(reply.Chunks, chunk)
	}
	c.nearby.Mark(c.ctx, from.Ino, reply.Chunks)
	return reply, nil
}
