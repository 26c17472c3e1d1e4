package upkeep

import (
	"bytes"
	"cmp"
	"context"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	skimPage = 512
	// maxDirectories bounds those whose number of replicas a skim remembers.
	maxDirectories = 1 << 12
)

// skim reads all chunks in order, and their inodes beside them. It goes past gfmd's
// cache, which a pass over everything would empty, so what it sees may be out of date.
type skim struct {
	*Keeper
	// from is the key of the next chunk.
	from record.Key
	// inodes has been read, and is not yet passed.
	inodes   []kv.Pair
	replicas map[id.Ino]uint32
}

func (k *Keeper) newSkim() *skim {
	return &skim{Keeper: k, from: record.Chunks, replicas: map[id.Ino]uint32{}}
}

// next visits a page of the chunks that load would return, and reports whether more
// follow. Of a chunk's policy only the replicas are set.
func (s *skim) next(ctx context.Context, visit func(*layout.Chunk)) (more bool, err error) {
	page, err := s.db.Scan(ctx, s.from, record.End(record.Chunks), skimPage)
	if err != nil || len(page) == 0 {
		return false, err
	}
	s.from, s.inodes = record.After(page[len(page)-1].Key), nil
	var file *layout.Chunk
	for i, pair := range page {
		at := record.PlaceOf(pair.Key)
		if file == nil || file.Ino != at.Ino {
			if file, err = s.file(ctx, at.Ino, len(page)-i); err != nil {
				return false, err
			}
		}
		if file == nil {
			continue
		}
		file.Place, file.ChunkRecord = at, new(pb.ChunkRecord)
		if err := record.Parse(pair, file.ChunkRecord); err != nil {
			return false, err
		}
		if !layout.IsStub(file.ChunkRecord) {
			visit(file)
		}
	}
	return len(page) == skimPage, nil
}

// file returns what an inode says about its chunks; nil if they are about to be freed.
// If it has to read, it reads so many inodes ahead.
func (s *skim) file(ctx context.Context, ino id.Ino, ahead int) (_ *layout.Chunk, err error) {
	key := record.InodeKey(ino)
	for len(s.inodes) > 0 && record.Key(s.inodes[0].Key) < key {
		s.inodes = s.inodes[1:]
	}
	if len(s.inodes) == 0 {
		if s.inodes, err = s.db.Scan(ctx, key, record.End(key[:1]), ahead); err != nil {
			return nil, err
		}
	}
	if len(s.inodes) == 0 || !bytes.Equal(s.inodes[0].Key, []byte(key)) {
		return nil, nil
	}
	n := &record.Inode{InodeRecord: new(pb.InodeRecord)}
	if err := record.Parse(s.inodes[0], n.InodeRecord); err != nil || n.GetAttr().GetNlink() == 0 && !s.layouts.Leases.IsOpen(ino) {
		return nil, err
	}
	inherited, err := s.inherited(ctx, n.Parent())
	return &layout.Chunk{Place: record.Place{Ino: ino}, Attr: n.Attr, Policy: &pb.Policy{Replicas: cmp.Or(n.Policy.GetReplicas(), inherited)}}, err
}

func (s *skim) inherited(ctx context.Context, dir id.Ino) (replicas uint32, err error) {
	if replicas = s.replicas[dir]; replicas != 0 {
		return replicas, nil
	}
	if len(s.replicas) == maxDirectories {
		clear(s.replicas)
	}
	err = s.db.Run(ctx, func(tx *record.Tx) error {
		replicas = 1
		if n := tx.PeekInode(dir); n != nil {
			replicas = tx.Policy(n).Replicas
		}
		return nil
	})
	s.replicas[dir] = replicas
	return replicas, err
}
