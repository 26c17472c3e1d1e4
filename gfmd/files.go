package gfmd

import (
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

func (s *Server) handleFiles(server *rpc.Server) {
	done := &pb.Empty{}
	rpc.Attach.Handle(server, func(r *rpc.Request, q *pb.AttachRequest) (*pb.AttachReply, error) {
		if max(len(q.Host), len(q.Near)) > namespace.MaxName {
			return nil, syscall.ENAMETOOLONG
		}
		return s.attach(r.Context(), r.Peer, q)
	})
	handle(s, server, rpc.Renew, func(c call, _ *pb.Empty) (*pb.RenewReply, error) {
		reply := c.leases.Renew(c.ctx, c.client)
		reply.Moment, reply.Gfmd = c.history.Now(), c.metas()
		return reply, nil
	})
	handle(s, server, rpc.Detach, func(c call, _ *pb.Empty) (*pb.Empty, error) { return done, c.leases.Detach(c.ctx, c.client) })
	handle(s, server, rpc.Open, call.openFile)
	handle(s, server, rpc.Release, func(c call, q *pb.ReleaseRequest) (*pb.Empty, error) {
		c.leases.Release(c.client, q.Handles)
		return done, nil
	})
	handle(s, server, rpc.Layout, call.layout)
	handle(s, server, rpc.Publish, func(c call, q *pb.PublishRequest) (*pb.PublishReply, error) {
		return c.layouts.Publish(c.ctx, c.client, c.claims, q)
	})
	handle(s, server, rpc.Lock, call.lock)
	handle(s, server, rpc.AwaitLock, func(c call, q *pb.LockRequest) (*pb.Empty, error) {
		return done, c.leases.AwaitLock(c.ctx, c.client, q)
	})
	handle(s, server, rpc.AcquireToken, call.acquireToken)
	handle(s, server, rpc.ReturnToken, func(c call, q *pb.TokenRequest) (*pb.Empty, error) {
		c.leases.ReturnToken(c.ctx, c.client, q.Handle)
		return done, nil
	})
}

func (c call) openFile(q *pb.OpenRequest) (reply *pb.OpenReply, err error) {
	var fresh id.Ino
	if err = c.leases.MayOpen(c.client); err != nil {
		return nil, err
	}
	find := func(o *namespace.Op) (*pb.OpenReply, error) {
		n, dir, err := o.Open(q, fresh)
		if err != nil {
			return nil, err
		}
		found := &pb.OpenReply{Attr: n.Attr, Target: n.Target}
		if dir != nil {
			if c.diskFull.Load() {
				return nil, errFull
			}
			// A first chunk made now saves the first write a commit. Without one,
			// that write asks for it, and hears why there is none.
			if found.Dir = dir.Attr; q.Write {
				_ = c.layouts.Allocate(o.Tx, n, 0, c.client)
			}
		}
		return found, nil
	}
	if !q.Create {
		reply, err = run(c, q.Header, find)
	} else if fresh, err = c.newIno(); err == nil {
		reply, err = once(c, q, rpc.Open.NewReply, find)
	}
	if err != nil || reply.Attr.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return reply, err
	}
	if err = c.layouts.Open(c.ctx, c.client, q, id.Ino(reply.Attr.Ino), reply); err == nil {
		c.nearby.Opened(c.client, q, reply)
	}
	return reply, err
}

// lock answers with the attributes as of after the lock was taken, so that its
// holder sees what the last one published.
func (c call) lock(q *pb.LockRequest) (*pb.LockReply, error) {
	ino, conflict, err := c.leases.Lock(c.client, q)
	if err != nil || conflict != nil {
		return &pb.LockReply{Conflict: conflict}, err
	}
	reply, err := c.getAttr(&pb.InodeRequest{Ino: uint64(ino)})
	return &pb.LockReply{Attr: reply.GetAttr()}, err
}

// layout takes a file's privileges before a user can write to it: no kernel has,
// and the user need never publish. Nor is a squashed host's kernel trusted with that.
func (c call) layout(q *pb.LayoutRequest) (*pb.LayoutReply, error) {
	if ino, err := c.leases.Handle(c.client, q.Handle, true); err == nil && q.Write && (c.claims.GetRole() == pb.Role_ROLE_USER || c.claims.GetSquashRoot()) {
		_, err := run(c, nil, func(o *namespace.Op) (*pb.Empty, error) {
			n, err := o.Inode(ino)
			if err == nil && namespace.Privileged(n) {
				o.Written(n)
				n.Changed()
			}
			return nil, err
		})
		if err != nil {
			return nil, err
		}
	}
	reply, err := c.layouts.Layout(c.ctx, c.client, q)
	if err == nil && q.Write {
		index := id.Index(reply.Layout.GetIndex())
		c.nearby.Outdate(c.ctx, id.Ino(reply.Attr.Ino), index, index)
	}
	return reply, err
}

// acquireToken reads the size under the file's lock: a truncate that began
// before the token was taken has ended by then.
func (c call) acquireToken(q *pb.TokenRequest) (*pb.AttrReply, error) {
	ino, err := c.leases.AcquireToken(c.ctx, c.client, q)
	reply := new(pb.AttrReply)
	if err == nil {
		err = c.layouts.Locked(c.ctx, ino, func(n *record.Inode) error { reply.Attr = n.Attr; return nil })
	}
	return reply, err
}
