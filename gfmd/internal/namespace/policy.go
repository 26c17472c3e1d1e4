package namespace

import (
	"syscall"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
)

// SetPolicy applies the settings that q has, if any, and returns the result.
func (o *Op) SetPolicy(q *pb.PolicyRequest) (*pb.PolicyReply, error) {
	n, err := o.named(q.Ino)
	if err != nil {
		return nil, err
	}
	if q.Replicas == nil && q.ChunkSize == nil && q.Encoding == nil {
		return &pb.PolicyReply{Own: n.Policy, Effective: o.Policy(n)}, nil
	}
	switch chunk := q.GetChunkSize(); {
	case !o.owns(n):
		return nil, fault.New(syscall.EPERM, "only the owner may set the policy")
	case !n.IsDir() && !n.IsRegular():
		return nil, fault.New(syscall.EINVAL, "only directories and regular files have a policy")
	case q.GetReplicas() > pb.MaxReplicas:
		return nil, fault.New(syscall.EINVAL, "replicas must be from 1 to %d", pb.MaxReplicas)
	case chunk > size.GiB || chunk%size.MiB != 0:
		return nil, fault.New(syscall.EINVAL, "chunk_size must be a whole number of MiB, from 1 MiB to 1 GiB")
	case pb.Encoding_name[int32(q.GetEncoding())] == "":
		return nil, fault.New(syscall.EINVAL, "unknown encoding %d", q.GetEncoding())
	}
	if n.Policy == nil {
		n.Policy = new(pb.Policy)
	}
	if q.Replicas != nil {
		n.Policy.Replicas = *q.Replicas
	}
	if q.Encoding != nil {
		n.Policy.Encoding = *q.Encoding
	}
	if q.ChunkSize != nil {
		n.Policy.ChunkSize = *q.ChunkSize
		if n.IsRegular() {
			n.Attr.ChunkSize = 0
			n.Attr.ChunkSize = o.Policy(n).ChunkSize
		}
	}
	o.changed(n)
	return &pb.PolicyReply{Own: n.Policy, Effective: o.Policy(n)}, nil
}
