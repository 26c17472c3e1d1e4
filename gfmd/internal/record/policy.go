package record

import (
	"cmp"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
)

// DefaultChunkSize applies where no policy says otherwise.
const DefaultChunkSize = 64 * size.MiB

// Policy returns what is in force for n: each setting is that of the nearest
// directory above that has it, so a change reaches existing files without a walk.
func (tx *Tx) Policy(n *Inode) *pb.Policy {
	p := &pb.Policy{ChunkSize: n.Attr.ChunkSize}
	for ; n != nil; n = tx.PeekInode(n.Parent()) {
		p.Replicas = cmp.Or(p.Replicas, n.Policy.GetReplicas())
		p.ChunkSize = cmp.Or(p.ChunkSize, n.Policy.GetChunkSize())
		p.Encoding = cmp.Or(p.Encoding, n.Policy.GetEncoding())
	}
	p.Replicas = cmp.Or(p.Replicas, 1)
	p.ChunkSize = cmp.Or(p.ChunkSize, DefaultChunkSize)
	p.Encoding = cmp.Or(p.Encoding, pb.Encoding_ENCODING_AUTO)
	return p
}
