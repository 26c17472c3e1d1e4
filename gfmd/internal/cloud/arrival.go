package cloud

import (
	"cmp"
	"context"
	"fmt"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// maxListed is how many changed chunks of a file are listed; past it, all are compared.
	maxListed = 1024
	// inodeChanges is what a transaction keeps for the inode and its quotas.
	inodeChanges = 24
)

// arrival is one inode on its way from the bucket. If its chunks take more than
// one transaction, it cannot be opened or read in between.
type arrival struct {
	*mirror
	ino archive.Inode
	// changed lists the chunks to look at, unless whole is set.
	changed []archive.Change
	whole   bool

	want    *pb.BucketInode
	pending []stub
	// overhang says that some chunk reaches past the size.
	overhang bool
}

type stub struct {
	index id.Index
	// content is nil for a hole.
	content *pb.BucketChunk
}

// inodes makes or updates the inodes that differ, with their chunks.
func (m *mirror) inodes(ctx context.Context) error {
	arrivals, ctx := errgroup.WithContext(ctx)
	arrivals.SetLimit(together)
	var a *arrival
	start := func() {
		if a := a; a != nil {
			arrivals.Go(func() error { return a.arrive(ctx) })
		}
	}
	err := m.diff(ctx, func(c archive.Change) error {
		if c.Key.Kind() == archive.KindEntry {
			return nil
		}
		if a == nil || a.ino != c.Key.Inode() {
			start()
			a = &arrival{mirror: m, ino: c.Key.Inode(), whole: m.from == nil}
		}
		if a.whole = a.whole || len(a.changed) == maxListed; !a.whole && c.Key.Kind() == archive.KindChunk {
			a.changed = append(a.changed, c)
		}
		return ctx.Err()
	})
	if err == nil {
		start()
	}
	return cmp.Or(arrivals.Wait(), err)
}

func (a *arrival) arrive(ctx context.Context) (err error) {
	defer a.done.Add(1)
	if a.want, err = a.wanted(ctx, a.ino); err != nil || a.want == nil {
		return err
	}
	// An inode that comes back, when the owner goes back to an older run, is freed no further.
	local := a.local(a.ino)
	err = a.Layouts.Mirror(ctx, local, func(tx *record.Tx) error {
		orphan := record.Under(record.Orphans, local)
		n, err := tx.Inode(local)
		if marked := err == nil && tx.Get(orphan, new(pb.MarkRecord)); marked {
			tx.Delete(orphan)
			n.Arriving = true
			n.Changed()
		}
		a.whole = a.whole || err != nil || n.Arriving
		return nil
	})
	if err == nil && a.whole {
		err = a.allChunks(ctx)
	}
	for i := 0; err == nil && !a.whole && i < len(a.changed); i++ {
		err = a.add(ctx, a.changed[i].Key, a.changed[i].New)
	}
	if err != nil {
		return err
	}
	return a.flush(ctx, true)
}

func (a *arrival) allChunks(ctx context.Context) error {
	err := a.db.Each(ctx, record.Under(record.Chunks, a.local(a.ino)), func(page []kv.Pair) error {
		for _, pair := range page {
			key := archive.ChunkKey(a.ino, record.PlaceOf(pair.Key).Index)
			value, err := a.archive.Get(ctx, a.to.Root, key)
			if err == nil && value == nil {
				err = a.add(ctx, key, nil)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return a.archive.Scan(ctx, a.to.Root, archive.Prefix(a.ino, archive.KindChunk), func(key archive.Key, value []byte) error { return a.add(ctx, key, value) })
}

func (a *arrival) add(ctx context.Context, key archive.Key, value []byte) (err error) {
	s := stub{index: key.Index()}
	if value != nil {
		if s.content, err = archive.ParseChunk(key, value); err == nil {
			err = archive.Fits(key, s.content, a.want)
			length := cmp.Or(s.content.GetCut(), s.content.Length)
			a.overhang = a.overhang || int64(s.index)*int64(a.want.ChunkSize)+int64(length) > a.want.Size
		}
	}
	if err == nil && len(a.pending) == copiesAtOnce {
		err = a.flush(ctx, false)
	}
	a.pending = append(a.pending, s)
	return err
}

// flush stores the pending chunks and, if they are the last, the attributes.
func (a *arrival) flush(ctx context.Context, last bool) error {
	for first := true; first || len(a.pending) > 0; first = false {
		var rest []stub
		err := a.Layouts.Mirror(ctx, a.local(a.ino), func(tx *record.Tx) error {
			n, err := a.inode(tx)
			if err != nil {
				return err
			}
			for rest = a.pending; len(rest) > 0 && tx.Room() >= layout.StubChanges+inodeChanges; rest = rest[1:] {
				a.Layouts.PutStub(tx, n, rest[0].index, rest[0].content, !a.owned)
			}
			if n.Arriving = !last || len(rest) > 0; !n.Arriving {
				a.describe(tx, n)
			}
			n.Changed()
			return nil
		})
		if a.pending = rest; err != nil {
			return err
		}
	}
	return nil
}

// inode loads the inode, or makes it.
func (a *arrival) inode(tx *record.Tx) (*record.Inode, error) {
	n, err := tx.Inode(a.local(a.ino))
	if err != nil {
		// Clients may remember an earlier inode of this number, and go by the higher count.
		count := a.to.Number << 24
		attr := &pb.Attr{Ino: uint64(a.local(a.ino)), Mode: a.want.Mode, Cloud: uint64(a.id), ChunkSize: a.want.ChunkSize, Change: count, DataVersion: count}
		n = tx.Add(&pb.InodeRecord{Attr: attr, Tree: tx.PeekInode(a.local(archive.Top)).Tree})
	}
	switch {
	case n.Type() != a.want.Mode&syscall.S_IFMT:
		return nil, fmt.Errorf("%w: inode %d has changed its type", archive.ErrInvalid, a.ino)
	case n.IsRegular() && n.Attr.ChunkSize != a.want.ChunkSize && a.Layouts.Leases.IsOpen(n.Ino()):
		return nil, fmt.Errorf("%q has a new chunk size, and is open", tx.Path(n.Ino()))
	case n.IsDir():
		n.Attr.Nlink = max(n.Attr.Nlink, 2)
	}
	return n, nil
}

func (a *arrival) describe(tx *record.Tx, n *record.Inode) {
	want, attr := a.want, n.Attr
	if attr.Size != want.Size {
		attr.DataVersion++
	}
	attr.Mode, attr.Uid, attr.Gid, attr.Size, attr.Rdev, n.Target = want.Mode, want.Uid, want.Gid, want.Size, want.Rdev, want.Target
	attr.Atime, attr.Mtime, attr.Ctime = want.Atime, want.Mtime, want.Ctime
	if attr.ChunkSize = 0; n.IsRegular() {
		attr.ChunkSize = want.ChunkSize
	}
	// In an attached tree, a later run may have the size that goes with those writes.
	n.Overhang = a.overhang && a.owned
	// How an attached tree is stored is this cluster's own affair.
	if a.owned && want.PolicyReplicas|want.PolicyChunkSize|want.PolicyEncoding != 0 {
		n.Policy = &pb.Policy{Replicas: want.PolicyReplicas, ChunkSize: want.PolicyChunkSize, Encoding: pb.Encoding(want.PolicyEncoding)}
	}
	var xattrs []*pb.XattrsRecord_Xattr
	for _, x := range want.Xattrs {
		xattrs = append(xattrs, &pb.XattrsRecord_Xattr{Name: x.Name, Value: x.Value})
	}
	namespace.NewMirror(tx).SetXattrs(n, xattrs)
}
