package layout

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// Fit is how a copy that is set aside stands to the chunk at the place that it was made for.
type Fit uint8

const (
	// Unknown is content that no record describes.
	Unknown Fit = iota
	// Expected is content on record, which is where it should be or is not needed.
	Expected
	// Misplaced is content on record, on a server that is not.
	Misplaced
)

// Return has a server take up a copy that it has set aside, if that is Expected,
// or if it is Misplaced and move is set.
func (s *Service) Return(ctx context.Context, server fleet.Server, found *pb.AsideCopy, move bool) (fit Fit, err error) {
	at := record.Place{Ino: id.Ino(found.Name.Ino), Index: id.Index(found.Name.Index)}
	err = s.Locked(ctx, at.Ino, func(*record.Inode) error {
		c, err := s.Load(ctx, at)
		if err != nil || !bytes.Equal(c.GetId(), found.Name.Id) {
			return err
		}
		if !c.Sealed || c.Digest != found.State.Digest {
			if err := s.takeOldPart(ctx, c, server); err != nil {
				return err
			}
		}
		switch {
		case !c.Sealed:
			fit, err = s.dropIfSame(ctx, c, server, found)
			return err
		case c.Digest != found.State.Digest:
			return nil
		case c.Holds(server.ID()):
			fit = Expected
			return s.placeAside(ctx, server, found, c.Name())
		}
		if fit = Misplaced; !move {
			return nil
		}
		return s.admit(ctx, c, server, found)
	})
	if errors.Is(err, syscall.ESTALE) {
		return Unknown, nil
	}
	return fit, err
}

// takeOldPart has a replica copy what is on record of a chunk that has grown, before
// the whole goes elsewhere. A fence does that.
func (s *Service) takeOldPart(ctx context.Context, c *Chunk, server fleet.Server) error {
	for _, r := range c.Replicas {
		if r.Server == server.Id {
			return s.inspect(ctx, c, s.Fleet.Order(), &holding{server: server, replica: r})
		}
	}
	return nil
}

// dropIfSame deletes a copy that has no more than an unsealed chunk does.
func (s *Service) dropIfSame(ctx context.Context, c *Chunk, server fleet.Server, found *pb.AsideCopy) (Fit, error) {
	if slices.ContainsFunc(s.Servers(c, 0), func(holder fleet.Server) bool { return holder.Lapsed > 0 }) {
		return Unknown, nil
	}
	// That takes up its copies, and makes them equal.
	if err := s.settle(ctx, c, Plan{Deep: true}); fault.KindOf(err) == fault.Damaged {
		return Unknown, nil
	} else if err != nil {
		return Unknown, err
	}
	copies, err := s.survey(ctx, c)
	if err != nil || c.Damaged || !slices.ContainsFunc(copies, func(h *holding) bool { return h.standing == intact && h.state.Digest == found.State.Digest }) {
		return Unknown, err
	}
	return Expected, s.placeAside(ctx, server, found, nil)
}

// placeAside deletes the copy if target is nil. One that a reader has taken up meanwhile is no failure.
func (s *Service) placeAside(ctx context.Context, server fleet.Server, found *pb.AsideCopy, target *pb.ChunkName) error {
	_, err := fleet.Call(ctx, s.Fleet, server, rpc.Place, &pb.PlaceRequest{
		Order: s.Fleet.Order(), Digest: found.State.Digest, Source: &pb.PlaceRequest_Aside{Aside: found.File}, Target: target,
	})
	if errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return transient(err)
}

// DropEmpty deletes a copy that is set aside and has no data.
func (s *Service) DropEmpty(ctx context.Context, server fleet.Server, found *pb.AsideCopy) error {
	return s.placeAside(ctx, server, found, nil)
}

// admit makes a copy that is set aside a replica of a sealed chunk. The record comes
// first: the server takes the copy up when it is asked for it.
func (s *Service) admit(ctx context.Context, c *Chunk, server fleet.Server, found *pb.AsideCopy) error {
	if s.isRecalled(c) {
		return errRecalling
	}
	stub := IsStub(c.ChunkRecord)
	if !c.Holds(server.ID()) {
		if len(c.Replicas) >= pb.MaxReplicas {
			c.Replicas = c.Replicas[:pb.MaxReplicas-1] // what that one has, the next fsck finds
		}
		c.Replicas = slices.Insert(c.Replicas, 0, &pb.Replica{Server: server.Id, Restarts: server.Restarts})
	}
	c.Leftovers, c.Epoch = slices.DeleteFunc(c.Leftovers, func(other uint32) bool { return other == server.Id }), c.Epoch+1
	err := s.save(ctx, c, func(tx *record.Tx) {
		tx.Delete(record.GarbageKey(server.ID(), id.ChunkOf(c.Id)))
		if stub {
			requeue(tx, c)
		}
	})
	if err != nil {
		return err
	}
	defer s.Degraded()
	return s.placeAside(ctx, server, found, c.Name())
}

// SetAside has a server set a file aside, unless it has reason to hold it.
func (s *Service) SetAside(ctx context.Context, server fleet.Server, name *pb.ChunkName) error {
	// Drawn first, as in Collect.
	q := &pb.ChunkList{Order: s.Fleet.Order(), Chunks: [][]byte{name.Id}, Aside: true}
	known, err := s.Known(ctx, server.ID(), name)
	if err == nil && !known {
		_, err = fleet.Call(ctx, s.Fleet, server, rpc.Delete, q)
	}
	return transient(err)
}
