package gfmd

import (
	"bytes"
	"context"
	"crypto/sha256"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// call is one request from a client that holds a lease.
type call struct {
	*Server
	ctx    context.Context
	claims *pb.Claims
	client *lease.Client
}

// handle has serve answer a method, for clients that have attached.
func handle[Q, R proto.Message](s *Server, server *rpc.Server, m rpc.Method[Q, R], serve func(call, Q) (R, error)) {
	m.Handle(server, func(r *rpc.Request, q Q) (reply R, err error) {
		client, err := s.leases.Client(r.Peer)
		if err == nil {
			reply, err = serve(call{s, r.Context(), r.Claims, client}, q)
		}
		// A server that is stopping has no answer; the client asks the next one.
		if err != nil && (r.Context().Err() != nil || s.db.Err() != nil) {
			err = fault.Of(fault.Again, "gfmd is stopping")
		}
		return reply, err
	})
}

// request is any that says who is asking.
type request interface {
	proto.Message
	GetHeader() *pb.Header
}

// run does an operation that may be repeated.
func run[R proto.Message](c call, h *pb.Header, do func(*namespace.Op) (R, error)) (reply R, err error) {
	err = c.db.Run(c.ctx, func(tx *record.Tx) error {
		return namespace.As(tx, c.claims, h, func(o *namespace.Op) (err error) {
			if c.claims.GetTop() != 0 {
				o.Holds = func(ino id.Ino) bool { open, _ := c.leases.Holds(c.client, ino); return open }
			}
			reply, err = do(o)
			return err
		})
	})
	return reply, err
}

// once does a change, and commits its reply with it. A retry gets that reply again.
func once[R proto.Message](c call, q request, blank func() R, do func(*namespace.Op) (R, error)) (R, error) {
	h := q.GetHeader()
	if h.GetSlot() >= lease.Slots || h.GetSequence() == 0 {
		return blank(), fault.New(syscall.EINVAL, "the change has no slot and sequence number")
	}
	key := record.Under(record.Results(c.client.ID), h.Slot)
	asked := sha256.Sum256(append(pb.Marshal(q), proto.MessageName(q)...))
	return run(c, h, func(o *namespace.Op) (R, error) {
		result := new(pb.ResultRecord)
		if o.Get(key, result) && result.Sequence >= h.Sequence {
			reply := blank()
			if result.Sequence > h.Sequence || !bytes.Equal(result.Request, asked[:16]) {
				return reply, fault.New(syscall.EINVAL, "the change was overtaken by another in its slot")
			}
			return reply, proto.Unmarshal(result.Reply, reply)
		}
		reply, err := do(o)
		if err == nil {
			o.Put(key, &pb.ResultRecord{Sequence: h.Sequence, Request: asked[:16], Reply: pb.Marshal(reply)})
		}
		return reply, err
	})
}

func repeatable[Q request, R proto.Message](do func(*namespace.Op, Q) (R, error)) func(call, Q) (R, error) {
	return func(c call, q Q) (R, error) {
		return run(c, q.GetHeader(), func(o *namespace.Op) (R, error) { return do(o, q) })
	}
}

func change(c call, q request, do func(*namespace.Op) (*pb.ChangeReply, error)) (*pb.ChangeReply, error) {
	return once(c, q, rpc.SetAttr.NewReply, do)
}

// errFull undoes a change that has turned out to take room. Refusing it earlier
// would also refuse the retry of one that was made, and the open of one that exists.
var errFull = fault.New(syscall.ENOSPC, "the metadata store is full")

// newIno returns the number for a file that is about to be made.
func (c call) newIno() (id.Ino, error) {
	if err := c.awaitWitness(); err != nil {
		return 0, err
	}
	return c.numbers.Next(c.ctx)
}
