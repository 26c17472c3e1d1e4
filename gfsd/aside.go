package gfsd

import (
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// asideLimit is how many copies one page lists. Each costs the reading of its sums.
const asideLimit = 256

func (s *Server) moment() *pb.Moment {
	if m := s.store.Moment(); m.Run != 0 {
		return &pb.Moment{Run: uint64(m.Run), Tick: m.Tick, Time: m.Time, Inodes: uint64(m.Inodes)}
	}
	return nil
}

func momentOf(m *pb.Moment) store.Moment {
	return store.Moment{Run: id.Run(m.GetRun()), Tick: m.GetTick(), Time: m.GetTime(), Inodes: id.Ino(m.GetInodes())}
}

// setAside puts all chunks out of the reach of a store that is older than they are.
// The server is then to register again.
func (s *Server) setAside(cluster []byte) error {
	s.config.Log.Warn("gfmd's store is older than the data here, which is set aside until it is asked for; run furrow fsck --repair")
	s.gate.reset(0, 0)
	if err := s.store.SetAside(s.ctx, cluster); err != nil {
		return err
	}
	return fault.Of(fault.Again, "the chunks have been set aside")
}

// claim takes up a sealed chunk's copy if that is set aside. Any call under a grant does so.
func (s *Server) claim(c *store.Chunk, grant *pb.Grant) error {
	if grant.Digest == nil || grant.GetRecall() != 0 || !c.MayClaim() {
		return nil
	}
	defer c.LockAll().Unlock()
	if err := s.gate.check(grant); err != nil {
		return err
	}
	return c.Claim(int(grant.GetLength()), grant.Digest)
}

func claimForUpload(c *store.Chunk, q *pb.TransferRequest_Upload_Chunk) error {
	if q.Digest == nil || !c.MayClaim() {
		return nil
	}
	defer c.LockAll().Unlock()
	return c.Claim(int(q.GetLength()), q.Digest)
}

// dropAside deletes the copies of deleted chunks that have just the content on record.
func (s *Server) dropAside(q *pb.ChunkList) (err error) {
	for i := 0; err == nil && i < min(len(q.GetChunks()), len(q.GetDigests())); i++ {
		if q.Digests[i] != 0 {
			err = s.store.DropAside(id.ChunkOf(q.Chunks[i]), q.Digests[i])
		}
	}
	return err
}

func fileOf(f *pb.AsideFile) store.AsideFile {
	return store.AsideFile{Batch: store.Batch(f.GetBatch()), ID: id.ChunkOf(f.GetId())}
}

func (s *Server) listAside(_ *rpc.Request, q *pb.ListAsideRequest) (*pb.ListAsideReply, error) {
	var after *store.AsideFile
	if q.After != nil {
		after = new(fileOf(q.After))
	}
	copies, err := s.store.ListAside(after, asideLimit)
	reply := new(pb.ListAsideReply)
	for _, c := range copies {
		m := &pb.AsideCopy{File: &pb.AsideFile{Batch: uint32(c.Batch), Id: c.ID[:]}, Modified: c.Modified, Until: c.Until}
		if m.State, _ = describe(c.State, nil); c.Name.Ino != 0 {
			m.Name = chunkName(c.Name)
		}
		reply.Copies = append(reply.Copies, m)
	}
	return reply, err
}

func (s *Server) place(_ *rpc.Request, q *pb.PlaceRequest) (*pb.Empty, error) {
	if err := s.gate.current(q.GetOrder()); err != nil {
		return nil, err
	}
	if q.Target == nil {
		return &pb.Empty{}, s.store.Drop(fileOf(q.GetAside()), q.GetDigest())
	}
	name := nameOf(q.Target)
	if name.ID == (id.Chunk{}) {
		return nil, syscall.EINVAL
	}
	c, err := s.store.Get(name)
	if err != nil {
		return nil, err
	}
	defer c.Release()
	defer c.LockAll().Unlock()
	// A deletion that is on its way must not follow.
	if err := s.gate.fence(q.GetOrder(), name.ID); err != nil {
		return nil, err
	}
	if q.GetChunk() != nil {
		return &pb.Empty{}, c.Clone(nameOf(q.GetChunk()), q.GetDigest(), name)
	}
	return &pb.Empty{}, c.Place(fileOf(q.GetAside()), q.GetDigest(), name)
}
