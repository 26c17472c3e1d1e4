package record

import (
	"bytes"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// CloudTree returns a cloud tree's record, or nil.
func (tx *Tx) CloudTree(cloud id.Cloud) *pb.CloudRecord {
	t := new(pb.CloudRecord)
	if cloud == 0 || !tx.Get(Under(Clouds, cloud), t) {
		return nil
	}
	return t
}

// CopyKey is that of a pb.CopyRecord.
func CopyKey(cloud id.Cloud, at Place) Key { return at.Under(Under(Copies, cloud)) }

// Copy returns the latest upload of the chunk at a place, or nil.
func (tx *Tx) Copy(cloud id.Cloud, at Place) *pb.CopyRecord {
	c := new(pb.CopyRecord)
	if !tx.Get(CopyKey(cloud, at), c) {
		return nil
	}
	return c
}

// ColdKey is a chunk's place in the queue of those to release, which is in the
// order of their last use.
func ColdKey(used uint64, at Place) Key { return at.Under(Under(Cold, used)) }

// PutCopy stores a copy, or deletes it if c is nil, and keeps the queue in step.
func (tx *Tx) PutCopy(cloud id.Cloud, at Place, c *pb.CopyRecord) {
	if old := tx.Copy(cloud, at).GetQueued(); old != 0 {
		tx.Delete(ColdKey(old, at))
	}
	if c == nil {
		tx.Delete(CopyKey(cloud, at))
		return
	}
	if tx.Put(CopyKey(cloud, at), c); c.Queued != 0 {
		tx.Put(ColdKey(c.Queued, at), &pb.Empty{})
	}
}

// IsCopyOf reports whether an upload has the content that a chunk was sealed with,
// or that it is cut from in a tree that nobody writes.
func IsCopyOf(c *pb.CopyRecord, chunk *pb.ChunkRecord) bool {
	if c == nil || chunk == nil || !bytes.Equal(c.Id, chunk.Id) {
		return false
	}
	return chunk.Sealed && c.Generation == chunk.Generation || c.Fixed && !c.Damaged
}
