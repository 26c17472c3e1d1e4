package gfsd

import (
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/rpc"
)

// sendFileFrom is the size from which sendfile beats a copy.
const sendFileFrom = 32 << 10

// read serves whole blocks with their stored sums and no lock: the reader
// checks them, and asks again with verify if it raced with a write.
func (s *Server) read(r *rpc.Request, c *store.Chunk, q *pb.ReadRequest) (*pb.ReadReply, error) {
	offset, n := int(q.GetOffset()), int(q.GetLength())
	if r.Grant().GetBlind() {
		return nil, fault.Of(fault.Stale, "the grant is from while the file was open for writing only")
	}
	if err := span(r.Grant(), offset, n); err != nil {
		return nil, err
	}
	if n > rpc.MaxPayload {
		return nil, fault.New(syscall.EINVAL, "a read of %d bytes exceeds the limit of %d", n, rpc.MaxPayload)
	}
	length, err := reaches(c, offset+n)
	if err != nil {
		return nil, err
	}
	unlocked := !q.GetVerify() && offset%sums.BlockSize == 0 && (n%sums.BlockSize == 0 || offset+n == length)
	if f := c.File(); f != nil && unlocked && n >= sendFileFrom && !r.OneSided() {
		if fd, cached := f.Fd(); cached {
			c.Retain() // the file must stay open until the reply has left
			r.ReplyFile(rpc.FileRange{Fd: fd, Offset: store.DataOffset + int64(offset), Length: n, Done: c.Release})
			return &pb.ReadReply{Sums: c.Sums(offset, n)}, s.gate.check(r.Grant())
		}
	}
	buf, err := r.ReplyBuffer(n)
	if err != nil {
		return nil, err
	}
	var list sums.List
	if unlocked {
		list, err = c.Sums(offset, n), c.ReadRaw(buf, offset)
	} else {
		held := c.RLock(offset, n)
		list, err = c.Read(buf, offset)
		held.Unlock()
	}
	// A chunk that was cut or deleted meanwhile would pass for a hole.
	if void := s.gate.check(r.Grant()); void != nil {
		return nil, void
	}
	return &pb.ReadReply{Sums: list}, err
}

// reaches returns the chunk's length, if that is at least end.
func reaches(c *store.Chunk, end int) (int, error) {
	length, _, err := c.Extent()
	if err == nil && length < end {
		err = fault.Of(fault.Damaged, "the chunk's file is missing or short: it has %d bytes of %d", length, end)
	}
	return length, err
}

func (s *Server) seek(r *rpc.Request, c *store.Chunk, q *pb.SeekRequest) (*pb.SeekReply, error) {
	if _, err := reaches(c, int(r.Grant().GetLength())); err != nil {
		return nil, err
	}
	return &pb.SeekReply{Offset: uint32(c.Seek(int(q.GetOffset()), q.GetHole()))}, s.gate.check(r.Grant())
}

func (s *Server) hash(r *rpc.Request, c *store.Chunk, q *pb.HashRequest) (*pb.HashReply, error) {
	first, count := int(q.GetBlock()), int(q.GetCount())
	if err := span(r.Grant(), first*sums.BlockSize, count*sums.BlockSize); err != nil {
		return nil, err
	}
	if count*sums.BlockSize > rpc.MaxPayload {
		return nil, syscall.EINVAL
	}
	return &pb.HashReply{Hashes: c.Hashes(first, count)}, s.gate.check(r.Grant())
}
