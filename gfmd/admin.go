package gfmd

import (
	"context"
	"fmt"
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
	handle(s, server, rpc.Where, call.where)
	handle(s, server, rpc.Policy, call.policy)
	handle(s, server, rpc.Quota, call.quota)
	handle(s, server, rpc.Fsck, forAdmins(s.keeper.Fsck))
	handle(s, server, rpc.Drain, forAdmins(s.keeper.Drain))
	handle(s, server, rpc.Rebalance, forAdmins(s.keeper.Rebalance))
}

func (c call) isAdmin() bool { return c.claims.GetRole() == pb.Role_ROLE_ADMIN }

func forAdmins[Q, R any](serve func(context.Context, Q) (R, error)) func(call, Q) (R, error) {
	return func(c call, q Q) (reply R, err error) {
		if !c.isAdmin() {
			return reply, errNotAdmin
		}
		// A command that carries on after a takeover must not miss the servers that are slower to.
		if c.fleet.Gathering() {
			return reply, fault.Of(fault.Again, "gfmd has just started, and is waiting for its gfsd")
		}
		return serve(c.ctx, q)
	}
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

func (c call) status(*pb.Empty) (*pb.StatusReply, error) {
	root, err := run(c, nil, func(o *namespace.Op) (*pb.PolicyReply, error) {
		return o.SetPolicy(&pb.PolicyRequest{Ino: uint64(id.Root)})
	})
	if err != nil {
		return nil, err
	}
	reply := &pb.StatusReply{
		Cluster: c.cluster.Id, Clients: uint32(c.leases.Count()), Policy: root.Effective, Space: new(pb.StatFSReply), Health: c.keeper.Health(),
	}
	reply.Space.TotalBytes, reply.Space.FreeBytes = c.fleet.Space()
	warn := func(format string, args ...any) {
		reply.Warnings = append(reply.Warnings, fmt.Sprintf(format, args...))
	}
	domains, up := map[string]bool{}, 0
	for _, s := range c.fleet.All() {
		reply.Servers = append(reply.Servers, &pb.ServerStatus{
			Peer: s.Peer, Host: s.Host, Domain: s.Domain, Up: s.Up, Draining: s.Draining,
			Space: s.Space, Traffic: s.Report.GetTraffic(), Transport: s.Report.GetTransport(),
		})
		if s.Report.GetAside() {
			warn("gfsd %q has data that is set aside, and that the metadata may not know; run furrow fsck --repair", s.Name)
		}
		if !s.Up {
			warn("gfsd %q is down", s.Name)
		} else if !s.Draining {
			domains[s.Domain], up = true, up+1
		}
	}
	switch wanted := max(int(root.Effective.Replicas), int(reply.Health.GetMostReplicas())); {
	case up == 0:
		warn("no gfsd takes data: start one with furrow gfsd")
	case up < wanted:
		warn("a policy asks for %d replicas, but only %d gfsd take data", wanted, up)
	case len(domains) < wanted:
		warn("a policy asks for %d replicas, but the number of failure domains is %d, so some copies can fail together", wanted, len(domains))
	}
	if c.isAdmin() {
		reply.Warnings = append(reply.Warnings, c.clouds.Warnings(c.ctx)...)
		if err := c.periodic.Failure(); err != nil {
			warn("the periodic dump of the metadata failed: %q", err)
		}
	}
	if c.diskFull.Load() {
		warn("the metadata store is full: no file can be made")
	}
	c.describeStore(reply)
	return reply, nil
}
