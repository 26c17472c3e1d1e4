package gfsd

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfsd/internal/store"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/ready"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// arrival is a chunk on its way from the bucket. Each piece is checked before it
// is stored, so it can be read from then on.
type arrival struct {
	// stored has a channel for each piece that is not all holes, closed once that is stored.
	stored map[int]chan struct{}

	mu   sync.Mutex
	todo []*pb.BucketPiece
	// wanted is where a reader last waited. Fetching goes on from there.
	wanted int
}

func (a *arrival) next() *pb.BucketPiece {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.todo) == 0 {
		return nil
	}
	i := max(slices.IndexFunc(a.todo, func(p *pb.BucketPiece) bool { return int(p.GetIndex()) >= a.wanted }), 0)
	p := a.todo[i]
	a.todo = slices.Delete(a.todo, i, i+1)
	return p
}

// recall makes room for a chunk, and returns the work that fills it.
func (s *Server) recall(peer *rpc.Peer, a *archive.Archive, j *job, q *pb.TransferRequest_Recall) (work, error) {
	grant, err := s.verifyGrant(peer, q.GetGrant())
	if err != nil {
		return nil, err
	}
	content := q.GetContent()
	if err := archive.CheckChunk(content); err != nil {
		return nil, err
	}
	c, err := s.store.Get(nameOf(grant.GetChunk()))
	if err != nil {
		return nil, err
	}
	var room store.Reservation
	held := c.LockAll()
	if err = s.gate.check(grant); err == nil {
		room, err = c.Refill(int(content.GetLength()), int(content.GetBlocks()))
	}
	file := c.File()
	if held.Unlock(); err != nil {
		c.Release()
		return nil, err
	}
	j.arrival = &arrival{stored: map[int]chan struct{}{}, todo: slices.Clone(content.GetPieces())}
	for _, p := range content.GetPieces() {
		j.arrival.stored[int(p.GetIndex())] = make(chan struct{})
	}
	return func(ctx context.Context, j *job) error {
		defer c.Release()
		defer room.Release()
		if err := s.fill(ctx, a, j, c, file, grant, content); err != nil {
			return err
		}
		if state, err := c.State(); err != nil || state.Digest != grant.GetDigest() {
			return fault.Of(fault.Damaged, "what came from %v is not the chunk that was sealed", a)
		}
		return c.Sync()
	}, nil
}

func (s *Server) fill(ctx context.Context, a *archive.Archive, j *job, c *store.Chunk, file disk.File, grant *pb.Grant, content *pb.BucketChunk) error {
	write := func(offset int, data []byte) error {
		defer c.Lock(offset, len(data)).Unlock()
		// A slow recall outlives its grant. What ends it is a deletion, or another recall.
		if c.File() != file {
			return errOvertaken
		}
		return c.Write(store.Blocks{Offset: offset, Data: data, Sums: sums.Compute(data, offset), Tree: treeOf(grant)})
	}
	fetches, ctx := errgroup.WithContext(ctx)
	for range fetchesPerJob {
		fetches.Go(func() error {
			for p := j.arrival.next(); p != nil; p = j.arrival.next() {
				if err := s.fetchPiece(ctx, a, j, content, p, write); err != nil {
					return err
				}
				close(j.arrival.stored[int(p.GetIndex())])
			}
			return nil
		})
	}
	err := fetches.Wait()
	if err == nil && c.File() != file {
		return errOvertaken
	}
	return err
}

func readRange(q *pb.ReadRequest) (from, to int) {
	return int(q.GetOffset()), int(q.GetOffset()) + int(q.GetLength())
}

func seekRange(q *pb.SeekRequest) (from, to int) { return int(q.GetOffset()), store.MaxLength }

var errRecallOver = fault.Of(fault.Stale, "the recall is over")

// onceArrived has a call on a chunk that is being recalled wait for the part that it needs.
func onceArrived[Q, R any](s *Server, part func(Q) (from, to int), serve func(*rpc.Request, Q) (R, error)) func(*rpc.Request, Q) (R, error) {
	return func(r *rpc.Request, q Q) (reply R, err error) {
		if recall := id.Job(r.Grant().GetRecall()); recall != 0 {
			from, to := part(q)
			if err := s.transfers.find(recall).await(r.Context(), from, min(to, store.MaxLength)); err != nil {
				return reply, err
			}
		}
		return serve(r, q)
	}
}

// await leaves it to gfmd to say how a recall has ended.
func (j *job) await(ctx context.Context, from, to int) error {
	if j == nil || j.arrival == nil {
		return errRecallOver
	}
	timer := time.NewTimer(timing.Poll)
	defer timer.Stop()
	for index := from / archive.PieceSize; index < archive.Pieces(to); index++ {
		stored := j.arrival.stored[index]
		if stored == nil || ready.Closed(stored) {
			continue
		}
		j.arrival.mu.Lock()
		j.arrival.wanted = index
		j.arrival.mu.Unlock()
		select {
		case <-stored:
		case <-j.done:
			if !ready.Closed(stored) {
				return errRecallOver
			}
		case <-timer.C:
			return fault.Of(fault.Busy, "the data is being recalled from the bucket")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
