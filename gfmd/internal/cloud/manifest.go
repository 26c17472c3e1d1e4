package cloud

import (
	"bytes"
	"context"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// builder applies the copy list to the tree of the run before.
type builder struct {
	*run
	ctx    context.Context
	editor *archive.Editor
	next   *pb.BucketRun
	// awaited says that some upload counts only once this run is in the bucket.
	awaited bool
	// gone holds chunks whose uploads are yet to be forgotten.
	gone []record.Place
}

// manifest uploads the run's pages, and returns its manifest; nil if it would say nothing new.
func (r *run) manifest(ctx context.Context) (_ *pb.BucketRun, err error) {
	stored := r.record()
	b := &builder{run: r, ctx: ctx, editor: r.archive.Edit(stored.Run.GetRoot(), r.number), next: &pb.BucketRun{
		Number: r.number, Owner: stored.Owner.Number, Taken: r.snapshot.taken.UnixNano(), NextInode: stored.Run.GetNextInode(),
	}}
	if stored.Rebuild {
		b.editor = r.archive.Rebuild(r.number)
	}
	visit := visitor{b.inode, b.entry, b.chunk}
	if err = r.changes(ctx, visit); err == nil && stored.Rebuild {
		err = r.everything(ctx, visit)
	}
	if err == nil {
		err = b.forget()
	}
	if err == nil {
		b.next.Root, err = b.editor.Finish(ctx)
	}
	if r.line.PageBytes = uint64(b.editor.Written); err != nil || !b.awaited && archive.SameRoot(b.next.Root, stored.Run.GetRoot()) {
		return nil, err
	}
	return b.next, nil
}

func (b *builder) inode(f file) error {
	ino := b.inBucket(f.ino)
	if b.next.NextInode = max(b.next.NextInode, uint64(ino)+1); f.InodeRecord == nil {
		return b.editor.Put(b.ctx, archive.InodeKey(ino), nil)
	}
	a := f.Attr
	n := &pb.BucketInode{
		Mode: a.Mode, Uid: a.Uid, Gid: a.Gid, Nlink: a.Nlink, Size: a.Size, Atime: a.Atime, Mtime: a.Mtime, Ctime: a.Ctime,
		Rdev: a.Rdev, Target: f.Target, ChunkSize: a.ChunkSize,
		PolicyReplicas: f.Policy.GetReplicas(), PolicyChunkSize: f.Policy.GetChunkSize(), PolicyEncoding: uint32(f.Policy.GetEncoding()),
	}
	if a.HasXattrs {
		xattrs, err := read[pb.XattrsRecord](b.ctx, b.view, record.XattrsKey(f.ino))
		if err != nil {
			return err
		}
		for _, x := range namespace.AllXattrs(f.InodeRecord, xattrs) {
			n.Xattrs = append(n.Xattrs, &pb.BucketInode_Xattr{Name: x.Name, Value: x.Value})
		}
	}
	return b.editor.Put(b.ctx, archive.InodeKey(ino), n)
}

func (b *builder) entry(dir file, name []byte, e *pb.EntryRecord) error {
	key := archive.EntryKey(b.inBucket(dir.ino), name)
	if e == nil {
		return b.editor.Put(b.ctx, key, nil)
	}
	return b.editor.Put(b.ctx, key, &pb.BucketEntry{Inode: uint64(b.inBucket(id.Ino(e.Ino)))})
}

func (b *builder) chunk(f file, at record.Place, c *pb.ChunkRecord) error {
	key := archive.ChunkKey(b.inBucket(f.ino), at.Index)
	if c.GetLength() == 0 {
		if b.gone = append(b.gone, at); len(b.gone) == copiesAtOnce {
			if err := b.forget(); err != nil {
				return err
			}
		}
		return b.editor.Put(b.ctx, key, nil)
	}
	// A file without names keeps what it had until it is freed: while it is
	// open, its stubs need that.
	nameless := f.GetAttr().GetNlink() == 0
	if nameless && (!b.record().Rebuild || !layout.IsStub(c)) {
		return nil
	}
	var stored *pb.CopyRecord
	if err := b.db.Run(b.ctx, func(tx *record.Tx) error { stored = tx.Copy(b.id, at); return nil }); err != nil {
		return err
	}
	if !bytes.Equal(stored.GetId(), c.Id) || stored.Content.GetLength() < c.Length {
		if nameless {
			return nil
		}
		return fmt.Errorf("chunk %d of %q has not been uploaded", at.Index, b.path(b.ctx, at.Ino))
	}
	content := proto.CloneOf(stored.Content)
	if content.Cut = nil; c.Length < content.Length {
		content.Cut = &c.Length
	}
	b.awaited = b.awaited || stored.Run == b.number
	return b.editor.Put(b.ctx, key, content)
}

func (b *builder) forget() error {
	gone := b.gone
	b.gone = nil
	return b.db.Run(b.ctx, func(tx *record.Tx) error {
		for _, at := range gone {
			if tx.Copy(b.id, at) != nil {
				tx.PutCopy(b.id, at, nil)
			}
		}
		return nil
	})
}
