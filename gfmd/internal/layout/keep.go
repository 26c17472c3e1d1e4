package layout

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// maxGaps bounds the holes of a sparse file that are made gaps for want of knowing better.
const maxGaps = 1 << 16

// noteFreed comes before the freeing of files, of which this is the highest from an earlier run.
func (s *Service) noteFreed(ctx context.Context, highest id.Ino) error {
	return s.DB.Run(ctx, func(tx *record.Tx) error {
		if !mayBeFreed(tx, highest) {
			tx.Put(record.FreedKey, &pb.CounterRecord{Next: uint64(highest) + 1})
		}
		return nil
	})
}

func mayBeFreed(tx *record.Tx, ino id.Ino) bool {
	freed := new(pb.CounterRecord)
	tx.Get(record.FreedKey, freed)
	return uint64(ino) < freed.Next
}

// keptID is the id of a chunk in the file that keeps it. Copies with the same content
// get the same one, and so become replicas.
func keptID(file id.Ino, chunk []byte, digest uint64) []byte {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %x %d", file, chunk, digest))
	return sum[:len(id.Chunk{})]
}

// gap is the record of a part that had data, which is not there. It reads as EIO.
func (s *Service) gap(server fleet.Server, length uint32) *pb.ChunkRecord {
	chunk := s.Fleet.NewChunk()
	return &pb.ChunkRecord{
		Id: chunk[:], Epoch: 1, Generation: 1, Sealed: true, Damaged: true, Length: length, Replicas: []*pb.Replica{{Server: server.Id, Restarts: server.Restarts}},
	}
}

// IsVacant reports whether the chunk is a hole or a gap.
func (c *Chunk) IsVacant() bool { return c.ChunkRecord == nil || c.Sealed && c.Digest == 0 }

// replace gives a kept file another record at a place, and makes it long enough for that.
func (s *Service) replace(ctx context.Context, c *Chunk, r *pb.ChunkRecord, also func(*record.Tx, *record.Inode)) error {
	return s.DB.Run(ctx, func(tx *record.Tx) error {
		n, err := tx.Inode(c.Ino)
		if err != nil {
			return err
		}
		put(tx, n, c.Place, tx.Chunk(c.Place), r)
		n.Attr.Size = max(n.Attr.Size, int64(c.Index)*int64(n.Attr.ChunkSize)+int64(r.Length))
		n.Attr.DataVersion++
		n.Changed()
		also(tx, n)
		c.ChunkRecord, c.Attr = r, n.Attr
		return nil
	})
}

// Keep makes a copy that is set aside part of a file, at the index that it was made for.
// It reports false if the file has other data there.
func (s *Service) Keep(ctx context.Context, server fleet.Server, found *pb.AsideCopy, file id.Ino) (kept bool, err error) {
	state, chunk := found.State, keptID(file, found.Name.Id, found.State.Digest)
	err = s.Locked(ctx, file, func(*record.Inode) error {
		c, err := s.Load(ctx, record.Place{Ino: file, Index: id.Index(found.Name.Index)})
		if err != nil {
			return err
		}
		if kept = c.IsVacant() || bytes.Equal(c.Id, chunk) && c.Sealed && c.Digest == state.Digest; !kept {
			return nil
		}
		if c.IsVacant() {
			r := s.gap(server, state.Length)
			r.Id, r.Digest, r.Blocks, r.Damaged = chunk, state.Digest, state.Blocks, false
			err = s.replace(ctx, c, r, func(tx *record.Tx, n *record.Inode) {
				n.Attr.Mtime = max(n.Attr.Mtime, found.Modified)
				queueKept(tx, file, found)
			})
		}
		if err != nil {
			return err
		}
		return s.admit(ctx, c, server, found)
	})
	return kept, err
}

func queueKept(tx *record.Tx, file id.Ino, found *pb.AsideCopy) {
	key, r := record.Under(record.Kept, file), new(pb.KeptRecord)
	origin := record.Place{Ino: id.Ino(found.Name.Ino), Index: id.Index(found.Name.Index)}
	n := tx.PeekInode(origin.Ino)
	if found.Until == 0 || n == nil && !mayBeFreed(tx, origin.Ino) {
		return
	}
	tx.Get(key, r)
	r.Origin, r.Until = found.Name.Ino, max(r.Until, found.Until)
	// Only a truncate gives a place another chunk; but that may have followed the restore.
	if old := tx.Chunk(origin); old != nil && n != nil && n.Attr.Ctime <= r.Until && !bytes.Equal(old.Id, found.Name.Id) && (r.Cut == nil || found.Name.Index < *r.Cut) {
		r.Cut = &found.Name.Index
	}
	tx.Put(key, r)
}

// Complete gives a kept file, from an index on, the next chunk that it has in common
// with its origin, or a gap if that cannot be had. So where the origin has data, the
// kept file never reads as zeros. It returns the index, or ErrGone if there is none.
func (s *Service) Complete(ctx context.Context, file id.Ino, from id.Index, r *pb.KeptRecord) (index id.Index, err error) {
	var origin *Chunk
	var holder *holding
	err = s.Locked(ctx, id.Ino(r.Origin), func(n *record.Inode) (err error) {
		if n.Attr.Ctime > r.Until {
			if origin, err = s.unknownPart(ctx, file, from); !errors.Is(err, ErrGone) {
				return err
			}
		}
		origin, err = s.find(ctx, record.Place{Ino: n.Ino(), Index: from}, true)
		if err != nil || origin.ChunkRecord == nil || r.Cut != nil && uint64(origin.Index) >= *r.Cut {
			return cmp.Or(err, ErrGone)
		}
		holder, err = s.unchanged(ctx, origin, r.Until)
		return err
	})
	if errors.Is(err, syscall.ESTALE) {
		origin, err = s.unknownPart(ctx, file, from)
	}
	if err == nil {
		index = origin.Index
		err = s.Locked(ctx, file, func(n *record.Inode) error { return s.clone(ctx, origin, holder, n) })
	}
	if errors.Is(err, syscall.ESTALE) {
		return 0, ErrGone
	}
	return index, err
}

// unknownPart stands in for the chunk of an origin that has changed or gone. That no
// longer says where it had data, so any part before the kept file's last may have.
func (s *Service) unknownPart(ctx context.Context, file id.Ino, index id.Index) (*Chunk, error) {
	kept, err := s.inode(ctx, file)
	if err != nil || index >= maxGaps || int64(index+1)*int64(kept.Attr.ChunkSize) >= kept.Attr.Size {
		return nil, cmp.Or(err, ErrGone)
	}
	return &Chunk{Place: record.Place{Index: index}, ChunkRecord: &pb.ChunkRecord{Length: kept.Attr.ChunkSize}, Attr: kept.Attr}, nil
}

// unchanged returns the best copy of a chunk; nil if there is no telling whether it
// is as it was at a time. A broken one says that every server has lost the chunk.
func (s *Service) unchanged(ctx context.Context, c *Chunk, until int64) (*holding, error) {
	if c.Attr.Ctime > until || IsStub(c.ChunkRecord) || c.Trim != nil {
		return nil, nil
	}
	if !c.Sealed && s.inOrder(c) == nil {
		_ = s.settle(ctx, c, Plan{}) // the survey shows what has come of it
	}
	copies, err := s.survey(ctx, c)
	if err != nil {
		return nil, err
	}
	best := slices.MinFunc(copies, func(a, b *holding) int { return cmp.Compare(a.standing, b.standing) })
	if best.standing == intact && best.state.Length == c.Length {
		return best, nil
	}
	if slices.ContainsFunc(copies, func(h *holding) bool { return h.state == nil || h.state.Length > 0 }) {
		return nil, nil
	}
	best.standing = broken
	return best, nil
}

func (s *Service) clone(ctx context.Context, origin *Chunk, from *holding, file *record.Inode) error {
	c, err := s.Load(ctx, record.Place{Ino: file.Ino(), Index: origin.Index})
	lost := from != nil && from.standing == broken
	if err != nil || !c.IsVacant() || origin.Length == 0 || file.Attr.ChunkSize != origin.Attr.ChunkSize ||
		lost && int64(c.Index)*int64(file.Attr.ChunkSize) >= file.Attr.Size { // the file has been cut since
		return err
	}
	nothing := func(*record.Tx, *record.Inode) {}
	if from == nil || lost {
		servers := s.Fleet.Place(fleet.Wish{Count: 1})
		if len(servers) == 0 {
			return fault.New(syscall.ENOSPC, "no gfsd takes data")
		}
		return s.replace(ctx, c, s.gap(servers[0], origin.Length), nothing)
	}
	// It is a gap until the copy is whole, and then the same chunk with a digest.
	r := s.gap(from.server, origin.Length)
	if err := s.replace(ctx, c, r, nothing); err != nil {
		return err
	}
	_, err = fleet.Call(ctx, s.Fleet, from.server, rpc.Place, &pb.PlaceRequest{
		Order: s.Fleet.Order(), Digest: from.state.Digest, Source: &pb.PlaceRequest_Chunk{Chunk: origin.Name()}, Target: c.Name(),
	})
	if err != nil {
		return transient(err)
	}
	defer s.Degraded()
	r.Digest, r.Blocks, r.Damaged, r.Epoch = from.state.Digest, from.state.Blocks, false, r.Epoch+1
	return s.replace(ctx, c, r, nothing)
}
