package layout

import (
	"bytes"
	"context"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// extentsAtOnce leaves a transaction room for the inode, its quotas and the journal.
const extentsAtOnce = 40

var errLost = fault.New(syscall.EIO, "a file server lost power, or failed to sync, and may have lost writes to this file")

// Publish makes what a client has written part of the file. It may be repeated.
func (s *Service) Publish(ctx context.Context, client *lease.Client, claims *pb.Claims, q *pb.PublishRequest) (*pb.PublishReply, error) {
	changes := len(q.CutTails) > 0 || q.Mtime != nil || q.MinSize > 0 || slices.ContainsFunc(q.Extents, func(e *pb.Extent) bool { return e.Length > 0 || e.Punched })
	ino, err := s.Leases.Handle(client, q.Handle, changes)
	if err == nil && q.Sync {
		err = s.sync(ctx, ino)
	}
	if err != nil {
		return nil, err
	}
	p := &publication{PublishRequest: q, ino: ino, claims: claims, reply: new(pb.PublishReply)}
	if len(q.CutTails) > 0 {
		p.reply.TailsLeft = !s.cutFailed(ctx, client, ino, q.CutTails)
	}
	err = s.Locked(ctx, ino, func(n *record.Inode) error {
		p.reply.PriorDataVersion = n.Attr.DataVersion
		extents, lost, err := s.vet(ctx, client, n, q)
		for first := true; err == nil && (first || len(extents) > 0); first = false {
			batch := extents[:min(len(extents), extentsAtOnce)]
			extents = extents[len(batch):]
			err = s.DB.Run(ctx, func(tx *record.Tx) error { return p.apply(tx, batch) })
		}
		if s.countUpdate(n, q); err == nil {
			return lost
		}
		return err
	})
	return p.reply, err
}

// vet returns the extents that still count. A truncate voids the ones it cut.
// After one that may have been lost none counts, lest the loss become a hole.
func (s *Service) vet(ctx context.Context, client *lease.Client, n *record.Inode, q *pb.PublishRequest) (valid []*pb.Extent, lost, err error) {
	size, chunkSize := q.MinSize, int64(n.Attr.ChunkSize)
	if size > namespace.MaxSize {
		return nil, nil, syscall.EFBIG
	}
	for _, e := range q.Extents {
		if int64(e.Length) > chunkSize || int64(e.Blocks)*sums.BlockSize > chunkSize {
			return nil, nil, syscall.EINVAL
		}
		c, err := s.recovered(ctx, record.Place{Ino: n.Ino(), Index: id.Index(e.Index)})
		if err != nil {
			return nil, nil, err
		}
		if isForfeit(n, c, e) {
			lost = errForfeit
			break
		}
		if c == nil || !bytes.Equal(c.Id, e.Id) {
			continue
		}
		if c.Losses != e.Losses {
			lost = errLost
			break
		}
		// A chunk may have been sealed, with these writes in it, to make space.
		if c.Cuts == e.Cuts && (!c.Sealed || e.Length <= c.Length) && (e.Length > 0 || e.Punched) {
			valid, size = append(valid, e), max(size, endOf(e, n))
		}
	}
	if size > n.Attr.Size {
		err = s.Leases.MayResize(client, n.Ino())
	}
	return valid, lost, err
}

// endOf returns the size that an extent gives its file at least.
func endOf(e *pb.Extent, n *record.Inode) int64 {
	if e.Length == 0 {
		return 0
	}
	return int64(e.Index)*int64(n.Attr.ChunkSize) + int64(e.Length)
}

// recovered returns a chunk's record, once any crash that is known shows in it.
func (s *Service) recovered(ctx context.Context, at record.Place) (r *pb.ChunkRecord, err error) {
	if err = s.DB.Run(ctx, func(tx *record.Tx) error { r = tx.Chunk(at); return nil }); err != nil || r == nil || r.Sealed {
		return r, err
	}
	for _, replica := range r.Replicas {
		if inDoubt(replica, s.Fleet.Get(id.Server(replica.Server))) {
			c, err := s.Load(ctx, at)
			if err != nil {
				return nil, err
			}
			err = s.settle(ctx, c, Plan{})
			return c.ChunkRecord, err
		}
	}
	return r, nil
}

type publication struct {
	*pb.PublishRequest
	ino    id.Ino
	claims *pb.Claims
	reply  *pb.PublishReply
}

func (p *publication) apply(tx *record.Tx, extents []*pb.Extent) error {
	n, err := tx.Inode(p.ino)
	if err != nil {
		return err
	}
	a, grown := n.Attr, int64(0)
	grow := func(size int64) {
		if size > a.Size {
			a.Size = size
			n.Changed()
		}
	}
	grow(p.MinSize)
	for _, e := range extents {
		at := record.Place{Ino: p.ino, Index: id.Index(e.Index)}
		c := tx.Chunk(at)
		if c == nil {
			continue
		}
		length, blocks := max(c.Length, e.Length), max(c.Blocks, e.Blocks)
		if e.Punched {
			blocks = e.Blocks
		}
		if tx.NoteWrite(n, at.Index); !c.Sealed && (length != c.Length || blocks != c.Blocks) {
			grown += int64(blocks) - int64(c.Blocks)
			c.Length, c.Blocks = length, blocks
			tx.Put(at.Under(record.Chunks), c)
			a.DataVersion++
			n.Changed()
		}
		grow(endOf(e, n))
	}
	if a.Blocks += grown; p.Mtime != nil {
		a.Mtime, a.Ctime, a.DataVersion = *p.Mtime, max(a.Ctime, *p.Mtime), a.DataVersion+1
		n.Changed()
		// A host's kernel has said who wrote; for a user credential it is known here.
		if err := namespace.As(tx, p.claims, nil, func(o *namespace.Op) error { o.Written(n); return nil }); err != nil {
			return err
		}
	}
	p.reply.Attr, p.reply.Room = a, room(tx, n, grown*sums.BlockSize)
	return nil
}

// Current reports whether a replica on a server that is up has every write that was acknowledged.
func Current(c *pb.ChunkRecord, r *pb.Replica, s fleet.Server) bool {
	return c.Sealed || !inDoubt(r, s)
}

// Recover finishes a file's truncate, and brings the copies of one of its chunks in order after a crash.
func (s *Service) Recover(ctx context.Context, at record.Place) error {
	err := s.Locked(ctx, at.Ino, func(*record.Inode) error {
		_, err := s.recovered(ctx, at)
		return err
	})
	if err == syscall.ESTALE { //nolint:errorlint // never wrapped
		return nil
	}
	return err
}
