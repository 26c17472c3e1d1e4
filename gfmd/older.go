package gfmd

import (
	"bytes"
	"context"
	"syscall"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// register admits a gfsd, unless it knows of a later state than the store's.
func (s *Server) register(ctx context.Context, conn *rpc.Peer, q *pb.RegisterRequest) (*pb.RegisterReply, error) {
	foreign := len(q.Cluster) > 0 && !bytes.Equal(q.Cluster, s.cluster.Id)
	older, err := s.history.Lacks(ctx, q.Moment)
	if err != nil {
		return nil, orAgain(err)
	}
	if foreign && q.Salvage || !foreign && older {
		s.config.Log.Warn("the metadata is older than the data on a gfsd; run furrow fsck --repair once all are up", "address", q.Address)
		if err = s.numbers.Skip(ctx, id.Ino(q.Moment.GetInodes())); err == nil && !foreign {
			s.history.Witness()
			err = s.history.Inherit(ctx, s.fleet)
		}
		return &pb.RegisterReply{Cluster: s.cluster.Id, Older: true}, orAgain(err)
	}
	reply, err := s.fleet.Register(ctx, conn, q)
	if err != nil {
		return nil, err
	}
	if reply.Moment = s.history.Now(); q.Moment != nil {
		s.history.Witness()
	}
	return reply, nil
}

// orAgain has the caller ask again, since the store's trouble says nothing about it.
func orAgain(err error) error {
	if err != nil {
		return fault.Of(fault.Again, "%v", err)
	}
	return nil
}

var errOutlived = fault.New(syscall.ESTALE, "the cluster's metadata was put back to an older state while this client ran; mount again, or restart the program")

// attach refuses a client from a future that the store has lost: the inode numbers
// and versions in its caches may come to mean something else.
func (s *Server) attach(ctx context.Context, conn *rpc.Peer, q *pb.AttachRequest) (*pb.AttachReply, error) {
	switch older, err := s.history.Lacks(ctx, q.Moment); {
	case err != nil:
		return nil, orAgain(err)
	case older:
		return nil, errOutlived
	}
	reply, err := s.leases.Attach(ctx, conn, q)
	if err == nil {
		reply.Moment = s.history.Now()
	}
	return reply, err
}

// awaitWitness holds new inodes back while the first gfsd may yet come, and tell
// of numbers that the store has forgotten.
func (s *Server) awaitWitness() error {
	if !s.history.Witnessed() && s.fleet.Gathering() {
		return fault.Of(fault.Again, "waiting for a gfsd")
	}
	return nil
}
