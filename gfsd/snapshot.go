package gfsd

import (
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

func treeOf(grant *pb.Grant) store.Tree {
	return store.Tree{Known: true, Cloud: id.Cloud(grant.GetCloud())}
}

func (s *Server) snapshot(_ *rpc.Request, q *pb.SnapshotRequest) (*pb.SnapshotReply, error) {
	reply, life := new(pb.SnapshotReply), min(time.Duration(q.GetLifeNanos()), timing.Deadline)
	p := s.store.Snapshot(id.Snapshot(q.GetSnapshot()))
	switch step := q.GetStep(); {
	case pb.SnapshotRequest_Step_name[int32(step)] == "":
		return nil, fault.New(syscall.ENOSYS, "this server does not know step %d of a snapshot", step)
	case step == pb.SnapshotRequest_STEP_HOLD:
		if err := s.gate.current(q.GetOrder()); err != nil {
			return nil, err
		}
		return reply, s.store.Hold(id.Snapshot(q.GetSnapshot()), id.Cloud(q.GetCloud()), min(time.Duration(q.GetHoldNanos()), timing.Silence))
	case step == pb.SnapshotRequest_STEP_END:
		if p != nil {
			p.End()
			reply.DelayedWrites = p.Delayed()
		}
		return reply, nil
	case p == nil:
		return nil, store.ErrNoSnapshot
	case step == pb.SnapshotRequest_STEP_GO:
		return reply, p.Go(life)
	case step == pb.SnapshotRequest_STEP_KEEP:
		p.Keep(chunkIDs(&pb.ChunkList{Chunks: q.GetChunks()}), q.GetLast())
	}
	return reply, p.Renew(life)
}
