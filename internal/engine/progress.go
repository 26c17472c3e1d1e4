package engine

import (
	"context"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// publishInTime is for writes that have waited long enough. A stream that makes
// the file grow publishes only what is stored so far: waiting for the rest would
// leave its links idle while gfmd commits. A failure is kept for the writers.
func (n *node) publishInTime(ctx context.Context) {
	if n.order.lock(ctx) != nil {
		return
	}
	defer n.order.unlock()
	done, err := n.publishProgress(ctx)
	switch {
	case !done || fault.KindOf(err) == fault.NeedToken:
		err = n.publish(ctx, quietly, 0)
	case err != nil && !interrupted(err) && n.drain(ctx, 0, never) == nil:
		n.discard(err)
	}
	n.noteRefusal(err)
}

// publishProgress reports false, and does nothing, unless a stream is under way.
// The caller holds order, so writes only land meanwhile.
func (n *node) publishProgress(ctx context.Context) (bool, error) {
	if err := n.fetching.lock(ctx); err != nil {
		return true, err
	}
	defer n.fetching.unlock()
	n.mu.Lock()
	q, blocks := n.progress(), n.attr.Blocks
	if n.mu.Unlock(); q == nil {
		return false, nil
	}
	if _, err := n.send(ctx, q); err != nil {
		return true, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.grown, n.dirtySince = max(n.grown-max(n.attr.Blocks-blocks, 0)*sums.BlockSize, 0), time.Now()
	return true, nil
}

// progress returns the request for all that lies before the first write still on
// its way, if that is past the file's published end. The caller holds mu.
func (n *node) progress() *pb.PublishRequest {
	if len(n.flying) == 0 || n.mtime == 0 || n.failedFrom != never || n.room != nil {
		return nil
	}
	until := int64(never)
	for _, w := range append(slices.Clip(n.flying), n.gathered) {
		if w != nil {
			until = min(until, w.offset)
		}
	}
	q, end := &pb.PublishRequest{Mtime: new(n.mtime)}, int64(0)
	for index, x := range n.extents {
		if x.punched {
			return nil
		}
		if length := min(int64(x.length), until-n.start(index)); length > 0 {
			q.Extents, end = append(q.Extents, x.encode(index, int(length))), max(end, n.start(index)+length)
		}
	}
	if end <= n.attr.Size || len(q.Extents) > extentsAtOnce {
		return nil
	}
	slices.SortFunc(q.Extents, byIndex)
	return q
}
