package gfmd

import (
	"cmp"
	"math"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

func (s *Server) handleNames(server *rpc.Server) {
	handle(s, server, rpc.Lookup, repeatable((*namespace.Op).Lookup))
	handle(s, server, rpc.GetAttr, call.getAttr)
	handle(s, server, rpc.GetXattr, repeatable((*namespace.Op).GetXattr))
	handle(s, server, rpc.ListXattrs, repeatable((*namespace.Op).ListXattrs))
	handle(s, server, rpc.StatFS, repeatable(s.statFS))
	handle(s, server, rpc.ReadDir, call.readDir)
	handle(s, server, rpc.SetAttr, call.setAttr)
	handle(s, server, rpc.Make, call.makeInode)
	handle(s, server, rpc.Rename, call.rename)
	handle(s, server, rpc.HardLink, func(c call, q *pb.LinkRequest) (*pb.ChangeReply, error) {
		return c.growing(q, func(o *namespace.Op) (*pb.ChangeReply, error) { return o.Link(q) })
	})
	handle(s, server, rpc.Remove, call.remove)
	handle(s, server, rpc.SetXattr, func(c call, q *pb.XattrRequest) (*pb.ChangeReply, error) {
		set := func(o *namespace.Op) (*pb.ChangeReply, error) { return o.SetXattr(q) }
		if q.Remove {
			return change(c, q, set)
		}
		return c.growing(q, set)
	})
}

func (c call) readDir(q *pb.ReadDirRequest) (*pb.ReadDirReply, error) {
	if q.Hold && !c.leases.Holding.Take(c.client.ID, id.Ino(q.Dir)) {
		return &pb.ReadDirReply{More: true}, nil
	}
	reply, err := namespace.ReadDir(c.ctx, c.db, c.claims, q)
	if err == nil && q.Hold {
		reply.HeldNanos = int64(timing.Hold)
	}
	return reply, err
}

// removing is change for one that takes names out of dirs.
func (c call) removing(q request, do func(*namespace.Op) (*pb.ChangeReply, error), dirs ...id.Ino) (reply *pb.ChangeReply, err error) {
	err = c.leases.Holding.Removing(c.ctx, c.client.ID, func() error {
		reply, err = change(c, q, do)
		return err
	}, dirs...)
	return reply, err
}

func (c call) remove(q *pb.RemoveRequest) (*pb.ChangeReply, error) {
	return c.removing(q, func(o *namespace.Op) (*pb.ChangeReply, error) { return o.Remove(q, c.leases.IsOpen) }, id.Ino(q.Dir))
}

func (c call) getAttr(q *pb.InodeRequest) (*pb.AttrReply, error) {
	return run(c, q.Header, func(o *namespace.Op) (*pb.AttrReply, error) {
		n, err := o.Inode(id.Ino(q.Ino))
		if err != nil {
			return nil, err
		}
		if err = o.Reach(n); err != nil {
			if open, _ := c.leases.Holds(c.client, n.Ino()); !open {
				return nil, err
			}
		}
		return &pb.AttrReply{Attr: n.Attr, Target: n.Target}, nil
	})
}

// statFS shows the tightest quota in place of the cluster, as a project quota does.
func (s *Server) statFS(o *namespace.Op, q *pb.InodeRequest) (*pb.StatFSReply, error) {
	reply := new(pb.StatFSReply)
	reply.TotalBytes, reply.FreeBytes = s.fleet.Space()
	n, err := o.Inode(id.Ino(q.Ino))
	if err != nil {
		return reply, nil //nolint:nilerr // a directory that is gone is under no quota
	}
	bytes, files := o.Headroom(id.Ino(n.Tree))
	for _, t := range o.Trees(id.Ino(n.Tree)) {
		if limit := uint64(t.Limit.GetBytes()); limit > 0 {
			reply.TotalBytes, reply.FreeBytes = min(reply.TotalBytes, limit), min(reply.FreeBytes, uint64(bytes))
		}
		if limit := uint64(t.Limit.GetFiles()); limit > 0 && (reply.TotalFiles == 0 || limit < reply.TotalFiles) {
			reply.TotalFiles, reply.FreeFiles = limit, uint64(files)
		}
	}
	return reply, nil
}

func (c call) makeInode(q *pb.MakeRequest) (*pb.ChangeReply, error) {
	ino, err := c.newIno()
	if err != nil {
		return nil, err
	}
	return c.growing(q, func(o *namespace.Op) (*pb.ChangeReply, error) { return o.Make(q, ino) })
}

// growing is change for one that takes room in the store.
func (c call) growing(q request, do func(*namespace.Op) (*pb.ChangeReply, error)) (*pb.ChangeReply, error) {
	return change(c, q, func(o *namespace.Op) (*pb.ChangeReply, error) {
		reply, err := do(o)
		if err == nil && c.diskFull.Load() {
			return nil, errFull
		}
		return reply, err
	})
}

func (c call) rename(q *pb.RenameRequest) (*pb.ChangeReply, error) {
	var otherPolicy bool
	reply, err := c.removing(q, func(o *namespace.Op) (*pb.ChangeReply, error) {
		reply, err := o.Rename(q, c.leases.IsOpen)
		if err == nil && q.FromDir != q.ToDir {
			from, _ := o.Inode(id.Ino(q.FromDir))
			to, _ := o.Inode(id.Ino(q.ToDir))
			otherPolicy = o.Policy(from).Replicas != o.Policy(to).Replicas
		}
		return reply, err
	}, id.Ino(q.FromDir), id.Ino(q.ToDir))
	if otherPolicy {
		c.keeper.Kick()
	}
	return reply, err
}

func (c call) setAttr(q *pb.SetAttrRequest) (reply *pb.ChangeReply, err error) {
	writing := false
	if q.Handle != 0 {
		ino, err := c.leases.Handle(c.client, q.Handle, true)
		if writing = ino == id.Ino(q.Ino); !writing {
			return nil, cmp.Or(err, error(syscall.EBADF))
		}
	}
	commit := func(cut layout.Cutter) (err error) {
		reply, err = change(c, q, func(o *namespace.Op) (*pb.ChangeReply, error) {
			n, err := o.SetAttr(q, writing)
			if err == nil && cut != nil {
				err = cut(o.Tx, n)
			}
			if err != nil {
				return nil, err
			}
			return &pb.ChangeReply{Attr: n.Attr}, nil
		})
		return err
	}
	if q.Size == nil {
		err = commit(nil)
		return reply, err
	}
	attr, err := c.layouts.Truncate(c.ctx, c.client, writing, id.Ino(q.Ino), *q.Size, commit)
	if err == nil {
		c.nearby.Outdate(c.ctx, id.Ino(q.Ino), id.Index(*q.Size/int64(max(attr.GetChunkSize(), 1))), math.MaxUint64)
	}
	return &pb.ChangeReply{Attr: attr}, err
}
