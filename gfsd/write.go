package gfsd

import (
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

// change runs apply with n bytes at offset locked and the grant known to hold.
func (s *Server) change(r *rpc.Request, c *store.Chunk, offset, n int, apply func() error) (*pb.WriteReply, error) {
	grant := r.Grant()
	if !grant.GetWrite() || !r.Is(pb.Role_ROLE_SERVER) && !s.isSelf(grant.GetReplicas()[0]) {
		return nil, fault.New(syscall.EACCES, "the grant does not allow writing here")
	}
	if err := span(grant, offset, n); err != nil {
		return nil, err
	}
	defer c.Lock(offset, n).Unlock()
	admitted, err := s.gate.admit(grant)
	if err != nil {
		return nil, err
	}
	defer admitted.done()
	// Writing past the end of a copy that has lost its tail would turn the loss into a hole.
	if _, err := reaches(c, min(offset, int(grant.GetLength()))); err != nil {
		return nil, err
	}
	err = apply()
	_, blocks, _ := c.Extent()
	return &pb.WriteReply{Blocks: uint32(blocks)}, err
}

func fitsOneCall(offset, n int) error {
	if sums.Count(offset, n)*sums.BlockSize > rpc.MaxPayload {
		return fault.New(syscall.EINVAL, "a write may touch at most %d blocks", rpc.MaxPayload/sums.BlockSize)
	}
	return nil
}

// checkPayload refuses data that changed on its way, while its sender can
// still send it again.
func checkPayload(list sums.List, data []byte, offset int) error {
	if !list.Matches(data, offset) {
		return fault.Of(fault.Garbled, "the data does not match its checksums")
	}
	return nil
}

func (s *Server) write(r *rpc.Request, c *store.Chunk, q *pb.WriteRequest) (*pb.WriteReply, error) {
	return s.writeData(r, c, int(q.GetOffset()), r.Payload, q.GetSums())
}

// writeData is the first replica's part. It stores a write only after the others
// have, so that what it serves survives its own death.
func (s *Server) writeData(r *rpc.Request, c *store.Chunk, offset int, data []byte, list sums.List) (*pb.WriteReply, error) {
	if err := fitsOneCall(offset, len(data)); err != nil {
		return nil, err
	}
	if err := checkPayload(list, data, offset); err != nil {
		return nil, err
	}
	return s.change(r, c, offset, len(data), func() error {
		room, err := c.Reserve(offset, len(data))
		if err != nil {
			return err
		}
		defer room.Release()
		blocks, err := c.Widen(offset, data, list)
		if err != nil {
			return err
		}
		defer blocks.Release()
		blocks.Tree = treeOf(r.Grant())
		if err = s.forward(r, c, blocks); err == nil {
			err = c.Write(blocks)
		}
		return s.noteDivergence(r.Grant(), err)
	})
}

func (s *Server) noteDivergence(grant *pb.Grant, err error) error {
	if err != nil && len(grant.GetReplicas()) > 1 {
		s.diverged.add(nameOf(grant.GetChunk()).ID, grant.GetEpoch())
	}
	return err
}

func (s *Server) punch(r *rpc.Request, c *store.Chunk, q *pb.PunchRequest) (*pb.WriteReply, error) {
	offset, n := int(q.GetOffset()), int(q.GetLength())
	return s.change(r, c, offset, n, func() (err error) {
		if s.isSelf(r.Grant().GetReplicas()[0]) {
			err = toFollowers(r.Grant(), func(peer *pb.Peer) error {
				_, err := rpc.Punch.Over(r.Context(), s.peers.To(peer), q, rpc.Data{Grant: r.Token()})
				return err
			})
		}
		if err == nil {
			err = c.Punch(offset, n)
		}
		return s.noteDivergence(r.Grant(), err)
	})
}

// copyRange reads from the source's first replica as a client would, even if
// that is this server, and writes as if the client had sent the data.
func (s *Server) copyRange(r *rpc.Request, c *store.Chunk, q *pb.CopyRequest) (*pb.WriteReply, error) {
	offset, n := int(q.GetOffset()), int(q.GetLength())
	source, err := s.verifyGrant(r.Peer, q.GetSourceGrant())
	if err != nil {
		return nil, err
	}
	if err := fitsOneCall(offset, n); err != nil {
		return nil, err
	}
	if err := s.copies.Acquire(r.Context(), 1); err != nil {
		return nil, err
	}
	defer s.copies.Release(1)
	buf := pool.Scratch(n)
	defer buf.Release()
	token := rpc.NewGrant(q.GetSourceGrant())
	if _, err := s.fetch(r.Context(), source.GetReplicas()[0], token, buf.B, int(q.GetSourceOffset())); err != nil {
		// The client falls back on reading and writing, which knows how to recover.
		return nil, fault.New(syscall.EXDEV, "read the source: %v", err)
	}
	return s.writeData(r, c, offset, buf.B, sums.Compute(buf.B, offset))
}
