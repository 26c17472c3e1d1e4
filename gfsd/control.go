package gfsd

import (
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

const listLimit = 4096

// describe reports damage as part of the state, and other errors as errors.
func describe(state store.State, err error) (*pb.CopyState, error) {
	copyState := &pb.CopyState{Length: uint32(state.Length), Blocks: uint32(state.Blocks), Digest: state.Digest}
	if kind := fault.KindOf(err); kind == fault.Damaged {
		copyState.Damage, err = []byte(err.Error()), nil
	}
	return copyState, err
}

func (s *Server) fence(_ *rpc.Request, q *pb.FenceRequest) (*pb.FenceReply, error) {
	reply := new(pb.FenceReply)
	for _, item := range q.GetItems() {
		name := nameOf(item.GetChunk())
		state, err := describe(s.fenceOne(q.GetOrder(), name, item))
		if err != nil {
			return nil, err
		}
		state.Diverged = s.diverged.holds(name.ID, item.GetEpoch())
		reply.Copies = append(reply.Copies, state)
	}
	return reply, nil
}

func (s *Server) fenceOne(order *pb.Order, name store.Name, item *pb.FenceRequest_Item) (store.State, error) {
	if err := s.gate.fence(order, name.ID); err != nil {
		return store.State{}, err
	}
	c, err := s.store.Get(name)
	if err != nil {
		return store.State{}, err
	}
	defer c.Release()
	defer c.LockAll().Unlock()
	// The order may have been overtaken while it waited for the lock.
	if err = s.gate.fence(order, name.ID); err == nil {
		err = c.Reload()
	}
	if err == nil && (item.Digest != nil || item.GetRecompute()) {
		err = c.Claim(int(item.GetLength()), item.Digest)
	}
	if err == nil && item.GetRecompute() {
		err = c.Recompute()
	}
	if length, _, _ := c.Extent(); err == nil && item.Trim != nil && length > int(item.GetTrim()) {
		// Synced, or power loss could bring the cut bytes back.
		if err = c.Resize(int(item.GetTrim())); err == nil {
			err = c.Sync()
		}
	}
	if err != nil {
		return store.State{}, err
	}
	return c.State()
}

func chunkIDs(q *pb.ChunkList) []id.Chunk {
	chunks := make([]id.Chunk, len(q.GetChunks()))
	for i, chunk := range q.GetChunks() {
		chunks[i] = id.ChunkOf(chunk)
	}
	return chunks
}

func (s *Server) sync(_ *rpc.Request, q *pb.ChunkList) (*pb.SyncReply, error) {
	// A sync that reaches a server which has restarted since gfmd sent it
	// would vouch for writes that may be gone.
	if err := s.gate.current(q.GetOrder()); err != nil {
		return nil, err
	}
	failed, err := s.store.Sync(chunkIDs(q))
	reply := new(pb.SyncReply)
	for _, chunk := range failed {
		s.config.Log.Error("a chunk could not be synced", "chunk", chunk)
		reply.Failed = append(reply.Failed, chunk[:])
	}
	return reply, err
}

func (s *Server) delete(_ *rpc.Request, q *pb.ChunkList) (*pb.Space, error) {
	remove := s.store.Delete
	if q.GetAside() {
		remove = s.store.Stray
	}
	err := remove(chunkIDs(q), func(chunk id.Chunk) error {
		overtaken := s.gate.fence(q.GetOrder(), chunk)
		if overtaken == nil {
			s.diverged.forget(chunk)
		}
		return overtaken
	})
	if err == nil {
		err = s.dropAside(q)
	}
	return s.space(), err
}

func (s *Server) verify(r *rpc.Request, q *pb.VerifyRequest) (*pb.CopyState, error) {
	grant, err := s.verifyGrant(r.Peer, q.GetGrant())
	if err != nil {
		return nil, err
	}
	c, err := s.open(grant)
	var state store.State
	if err == nil {
		defer c.Release()
		if state, err = c.Verify(); err == nil {
			_, err = reaches(c, int(grant.GetLength()))
		}
		if err == nil && grant.Digest != nil && state.Digest != grant.GetDigest() {
			err = fault.Of(fault.Damaged, "the checksum table is not the one that was sealed")
		}
	}
	if void := s.gate.check(grant); void != nil {
		return nil, void
	}
	return describe(state, err)
}

func (s *Server) list(_ *rpc.Request, q *pb.ListChunksRequest) (*pb.ListChunksReply, error) {
	if q.GetPart() >= store.Parts {
		return nil, syscall.EINVAL
	}
	names, err := s.store.List(int(q.GetPart()), id.ChunkOf(q.GetAfter()), listLimit)
	reply := &pb.ListChunksReply{More: len(names) == listLimit}
	for _, name := range names {
		reply.Chunks = append(reply.Chunks, chunkName(name))
	}
	return reply, err
}
