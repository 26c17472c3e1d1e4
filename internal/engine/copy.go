package engine

import (
	"context"
	"errors"
	"syscall"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

// CopyFrom is copy_file_range: the data moves between the servers, and holes
// stay holes. It copies less than length only at the end of the source or with
// an error. EXDEV means that the servers could not do it, but reading and
// writing may.
func (f *File) CopyFrom(ctx context.Context, source *File, from, to, length int64) (done int64, err error) {
	if err := errors.Join(f.usable(f.writable), source.usable(source.readable)); err != nil {
		return 0, err
	}
	if from < 0 || to < 0 {
		return 0, syscall.EINVAL
	}
	if err := source.node.flush(ctx, quietly); err != nil {
		return 0, err
	}
	attr, err := f.node.engine.Stat(ctx, source.Ino())
	if length = min(length, attr.GetSize()-from); source.node == f.node && max(from, to)-min(from, to) < length {
		return 0, syscall.EINVAL
	}
	for err == nil && done < length {
		var count int64
		count, err = f.copyRun(ctx, source.node, from+done, to+done, length-done)
		done += count
	}
	if errors.Is(err, syscall.ENXIO) {
		err = nil // the source has shrunk
	}
	return done, err
}

// copyRun copies one run of data, or one hole.
func (f *File) copyRun(ctx context.Context, source *node, from, to, length int64) (int64, error) {
	hole, err := source.seek(ctx, from, true)
	if err != nil {
		return 0, err
	}
	if hole == from {
		data, err := source.seek(ctx, from, false)
		if err == nil {
			length = min(length, data-from)
		} else if !errors.Is(err, syscall.ENXIO) {
			return 0, err
		}
		if length == 0 {
			return 0, nil
		}
		if err := f.Punch(ctx, to, length, false); err != nil {
			return 0, err
		}
		return length, nil
	}
	index, inner := source.locate(from)
	length = min(length, hole-from, source.chunkSize-int64(inner))
	var count int
	want := need{index: index}
	// The source's grant may have expired; a second failure is for the caller.
	for range 2 {
		var c chunk
		if c, err = source.chunk(ctx, source.engine.patience(), &want); err != nil {
			return 0, err
		}
		if count, err = f.copyData(ctx, c, inner, to, int(length)); count > 0 || !errors.Is(err, syscall.EXDEV) {
			break
		}
		want.failed = c.layout
	}
	if count > 0 && errors.Is(err, syscall.EXDEV) {
		err = nil
	}
	return int64(count), err
}

func (f *File) copyData(ctx context.Context, source chunk, sourceInner int, to int64, count int) (int, error) {
	n := f.node
	if sourceInner+count > source.stored {
		return 0, syscall.EXDEV
	}
	t := turn{order: n.order}
	defer t.end()
	if err := t.take(ctx); err != nil {
		return 0, err
	}
	count, err := f.admit(ctx, to, count)
	if err != nil {
		return 0, err
	}
	return n.direct(ctx, &t, pieces{to, count, Unit}, func(begin, end int) (receipt, error) {
		return n.changePiece(ctx, to+int64(begin), end-begin, func(link *rpc.Link, token *rpc.Grant, inner int) (*pb.WriteReply, error) {
			return rpc.Copy.Over(ctx, link, &pb.CopyRequest{
				Offset: uint32(inner), Length: uint32(end - begin), SourceGrant: source.Grant, SourceOffset: uint32(sourceInner + begin),
			}, rpc.Data{Grant: token})
		})
	})
}
