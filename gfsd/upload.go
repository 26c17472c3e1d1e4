package gfsd

import (
	"cmp"
	"context"
	"syscall"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// readStep is how much of a snapshot is read at once, for which its writers wait.
const readStep = 256 << 10

// uploader sends chunks as a snapshot has them.
type uploader struct {
	*Server
	ctx      context.Context
	job      *job
	snapshot *store.Snapshot
	packer   *archive.Packer
	buf      []byte
}

func (s *Server) upload(ctx context.Context, a *archive.Archive, j *job, q *pb.TransferRequest_Upload) (err error) {
	if err := s.transfers.uploads.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.transfers.uploads.Release(1)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	u := &uploader{Server: s, ctx: ctx, job: j, snapshot: s.store.Snapshot(id.Snapshot(q.GetSnapshot())), packer: a.Pack(ctx, q.GetRun())}
	if u.snapshot == nil {
		return store.ErrNoSnapshot
	}
	for _, chunk := range q.GetChunks() {
		var content *pb.BucketChunk
		if content, err = u.chunk(chunk); err != nil {
			if fault.KindOf(err) == fault.Damaged {
				s.noteDamage(chunk.GetName(), err)
			}
			cancel()
			break
		}
		j.reply.Contents = append(j.reply.Contents, content)
	}
	if failure := u.packer.Finish(); fault.KindOf(err) == fault.Damaged {
		j.reply.Damage, err = []byte(err.Error()), nil
	} else {
		err = cmp.Or(err, failure)
	}
	j.reply.Sent = uint64(u.packer.Sent)
	s.transfers.sent.Add(j.reply.GetSent())
	return err
}

func (u *uploader) chunk(q *pb.TransferRequest_Upload_Chunk) (*pb.BucketChunk, error) {
	name, length := nameOf(q.GetName()), int(q.GetLength())
	if length == 0 || length > store.MaxLength {
		return nil, syscall.EINVAL
	}
	c, err := u.store.Get(name)
	if err != nil {
		return nil, err
	}
	defer c.Release()
	if err := claimForUpload(c, q); err != nil {
		return nil, err
	}
	content := &pb.BucketChunk{Length: q.GetLength()}
	var table sums.List
	for index := range archive.Pieces(length) {
		data, list, err := u.read(c, index*archive.PieceSize, min((index+1)*archive.PieceSize, length))
		if err != nil {
			return nil, err
		}
		piece, err := u.packer.Add(index, data, list, q.GetKnown())
		if err != nil {
			return nil, err
		}
		if table = append(table, list...); piece != nil {
			content.Pieces = append(content.Pieces, piece)
		}
		u.job.bytes.Add(uint64(len(data)))
	}
	u.snapshot.Done(name.ID)
	state := store.StateOf(length, table)
	if content.Blocks, content.Digest = uint32(state.Blocks), state.Digest; q.Digest != nil && state.Digest != q.GetDigest() {
		return nil, fault.Of(fault.Damaged, "chunk %v is not the copy that was sealed", name.ID)
	}
	return content, nil
}

// read returns one piece. What the chunk has past end is not yet part of its file.
func (u *uploader) read(c *store.Chunk, start, end int) (data []byte, list sums.List, err error) {
	whole := sums.Count(0, end-start) * sums.BlockSize
	if len(u.buf) < whole {
		u.buf = make([]byte, whole)
	}
	for at := 0; at < whole; at += readStep {
		part, err := u.snapshot.Read(c, u.buf[at:min(at+readStep, whole)], start+at, end)
		if err = cmp.Or(err, u.ctx.Err()); err != nil {
			return nil, nil, err
		}
		list = append(list, part...)
	}
	data = u.buf[:end-start]
	if last := list.Len() - 1; list.At(last) != sums.Hole {
		list.Set(last, sums.Of(data[last*sums.BlockSize:]))
	}
	return data, list, nil
}
