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

// ErrGone means that a chunk was deleted or released while it was being worked on.
var ErrGone = errors.New("the chunk no longer exists")

// current runs do under the file's lock, with c as it is by then.
func (s *Service) current(ctx context.Context, c *Chunk, do func() error) error {
	err := s.Locked(ctx, c.Ino, func(*record.Inode) error {
		now, err := s.Load(ctx, c.Place)
		if err != nil {
			return err
		}
		if !bytes.Equal(now.GetId(), c.Id) || IsStub(now.ChunkRecord) {
			return ErrGone
		}
		*c = *now
		return do()
	})
	if errors.Is(err, syscall.ESTALE) {
		return ErrGone
	}
	return err
}

// Rearrange carries out a plan in the background, and returns the bytes moved.
// A new copy is filled while clients go on; they pause only while it catches up.
func (s *Service) Rearrange(ctx context.Context, c *Chunk, plan Plan) (moved int64, err error) {
	if plan.Add != 0 {
		if moved, err = s.prefill(ctx, c, s.Fleet.Get(plan.Add)); err != nil {
			return moved, err
		}
	}
	return moved, s.current(ctx, c, func() error {
		if err := s.settle(ctx, c, plan); err != nil {
			return err
		}
		if plan.Add != 0 && !c.Holds(plan.Add) {
			return fault.New(syscall.EIO, "gfsd %q could not fetch a copy", s.Fleet.Get(plan.Add).Name)
		}
		return nil
	})
}

func (s *Service) prefill(ctx context.Context, c *Chunk, target fleet.Server) (int64, error) {
	var grant []byte
	err := s.current(ctx, c, func() error {
		if c.Holds(target.ID()) {
			return fault.Of(fault.Again, "the chunk has just been given to gfsd %q", target.Name)
		}
		if err := s.expect(ctx, c, []id.Server{target.ID()}); err != nil {
			return err
		}
		if _, err := s.fence(ctx, target, s.Fleet.Order(), &pb.FenceRequest_Item{Chunk: c.Name()}); err != nil {
			return err
		}
		g := c.grant()
		for _, server := range s.Servers(c, 0) {
			if server.Up {
				g.Replicas = append(g.Replicas, server.Peer)
			}
		}
		if g.Replicas == nil {
			return errDown(s.Servers(c, 0)[0])
		}
		grant = s.Fleet.Sign(s.Fleet.Order(), g)
		return nil
	})
	if err != nil {
		return 0, err
	}
	// Whatever else this fails on, settling meets again and knows how to handle.
	reply, err := fleet.Call(ctx, s.Fleet, target, rpc.Pull, &pb.PullRequest{Grant: grant, Length: c.Length})
	if kind := fault.KindOf(err); kind == fault.Full || kind == fault.Unreachable {
		return 0, err
	}
	return int64(reply.FetchedBytes), ctx.Err()
}

// DropLeftovers has the out-of-date copies deleted, provided that enough current ones exist.
func (s *Service) DropLeftovers(ctx context.Context, c *Chunk) error {
	return s.current(ctx, c, func() error {
		if c.Damaged || len(c.Replicas) < int(c.Policy.Replicas) {
			return nil
		}
		leftovers := holders(&pb.ChunkRecord{Leftovers: c.Leftovers})
		c.Leftovers = nil
		return s.save(ctx, c, func(tx *record.Tx) { discard(tx, c, leftovers) })
	})
}

// Verdict is what reading a whole copy showed.
type Verdict struct {
	Server fleet.Server
	// Damage is empty if the copy is intact.
	Damage []byte
}

// Verify has every replica that is up read and check its copy.
func (s *Service) Verify(ctx context.Context, c *Chunk) ([]*Verdict, error) {
	var verdicts []*Verdict
	var grant []byte
	err := s.current(ctx, c, func() error {
		if !c.Sealed && s.inOrder(c) == nil {
			if err := s.settle(ctx, c, Plan{}); err != nil && fault.KindOf(err) != fault.Damaged {
				return err
			}
		}
		order, g := s.Fleet.Order(), c.grant()
		for _, server := range s.Servers(c, 0) {
			if server.Up {
				g.Replicas, verdicts = append(g.Replicas, server.Peer), append(verdicts, &Verdict{Server: server})
			}
		}
		grant = s.Fleet.Sign(order, g)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return verdicts, inParallel(verdicts, func(v *Verdict) error {
		state, err := fleet.Call(ctx, s.Fleet, v.Server, rpc.Verify, &pb.VerifyRequest{Grant: grant})
		v.Damage = state.Damage
		return transient(err)
	})
}

// Known reports whether a server has reason to hold a file for the chunk.
func (s *Service) Known(ctx context.Context, server id.Server, name *pb.ChunkName) (known bool, err error) {
	at, key := record.Place{Ino: id.Ino(name.Ino), Index: id.Index(name.Index)}, record.GarbageKey(server, id.ChunkOf(name.Id))
	err = s.DB.Run(ctx, func(tx *record.Tx) error {
		c := tx.Chunk(at)
		known = bytes.Equal(c.GetId(), name.Id) && slices.Contains(holders(c), server) || tx.Get(key, &pb.Empty{})
		return nil
	})
	return known, err
}
