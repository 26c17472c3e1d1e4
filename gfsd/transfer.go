package gfsd

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	maxJobs = 4096
	// jobLife is how long a job outlasts gfmd's latest question about it.
	jobLife = timing.Poll + timing.Silence
	// maxUploads and maxFetches bound the memory: an upload holds up to 52 MiB, and a fetch 4.
	maxUploads = 4
	maxFetches = 32
	// fetchesPerJob is how many pieces of one chunk are fetched at once.
	fetchesPerJob = 4
)

// transfers is the work with buckets. It may take far longer than a call, so gfmd
// asks again and again; a job that it stops asking about is dropped.
type transfers struct {
	uploads, fetches *semaphore.Weighted
	// sent and received count bytes of file data.
	sent, received atomic.Uint64

	mu      sync.Mutex
	jobs    map[id.Job]*job
	running sync.WaitGroup
}

type job struct {
	cancel context.CancelFunc
	expiry *time.Timer
	bytes  atomic.Uint64
	// arrival is set for a recall.
	arrival *arrival
	// reply and err are set before done is closed.
	reply *pb.TransferReply
	err   error
	done  chan struct{}
}

// work is what a job does in the background.
type work func(context.Context, *job) error

func (t *transfers) init() {
	t.uploads, t.fetches, t.jobs = semaphore.NewWeighted(maxUploads), semaphore.NewWeighted(maxFetches), map[id.Job]*job{}
}

// close waits for the jobs, whose context has ended.
func (t *transfers) close() {
	t.running.Wait()
	bucket.CloseIdle()
}

func (t *transfers) find(number id.Job) *job {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.jobs[number]
}

func (t *transfers) forget(number id.Job) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if j := t.jobs[number]; j != nil {
		j.cancel()
		j.expiry.Stop()
		delete(t.jobs, number)
	}
}

func (s *Server) transfer(r *rpc.Request, q *pb.TransferRequest) (_ *pb.TransferReply, err error) {
	number := id.Job(q.GetJob())
	j := s.transfers.find(number)
	if j == nil {
		if j, err = s.startJob(r.Peer, q); err != nil {
			return nil, err
		}
	}
	if j.expiry.Reset(jobLife); !q.GetPrompt() {
		timer := time.NewTimer(timing.Tick)
		defer timer.Stop()
		select {
		case <-j.done:
			s.transfers.forget(number)
			j.reply.Done, j.reply.Bytes = true, j.bytes.Load()
			return j.reply, j.err
		case <-timer.C:
		case <-r.Context().Done():
		}
	}
	return &pb.TransferReply{Bytes: j.bytes.Load()}, nil
}

func (s *Server) startJob(peer *rpc.Peer, q *pb.TransferRequest) (_ *job, err error) {
	t, number := &s.transfers, id.Job(q.GetJob())
	t.mu.Lock()
	crowded := len(t.jobs) >= maxJobs
	if t.mu.Unlock(); crowded {
		return nil, fault.Of(fault.Again, "%d transfers are under way", maxJobs)
	}
	if err := bucket.Check(q.GetBucket()); err != nil {
		return nil, fault.New(syscall.EINVAL, "%v", err)
	}
	a := archive.Open(bucket.Open(q.GetBucket(), q.GetUpload().GetBandwidth()), nil)
	j := &job{reply: new(pb.TransferReply), done: make(chan struct{})}
	var do work
	switch {
	case q.GetProbe():
		do = func(ctx context.Context, _ *job) error { return a.Probe(ctx) }
	case q.GetUpload() != nil:
		do = func(ctx context.Context, j *job) error { return s.upload(ctx, a, j, q.GetUpload()) }
	case q.GetLook():
		do = func(ctx context.Context, _ *job) error { _, err := a.Run(ctx, 0); return err }
	case q.GetCheck() != nil:
		do = func(ctx context.Context, j *job) error { return s.check(ctx, a, j, q.GetCheck()) }
	case q.GetRecall() != nil && !q.GetPrompt():
		return nil, fault.Of(fault.Again, "the recall was interrupted")
	case q.GetRecall() != nil:
		if do, err = s.recall(peer, a, j, q.GetRecall()); err != nil {
			return nil, err
		}
	default:
		return nil, fault.New(syscall.ENOSYS, "this server does not know that kind of transfer")
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var ctx context.Context
	ctx, j.cancel = context.WithCancel(s.ctx)
	t.jobs[number], j.expiry = j, time.AfterFunc(jobLife, func() { t.forget(number) })
	t.running.Go(func() {
		if j.err = do(ctx, j); j.err != nil && ctx.Err() != nil {
			j.err = fault.Of(fault.Again, "the transfer was interrupted")
		}
		close(j.done)
	})
	return j, nil
}

// check answers fault.Damaged if the bucket is in order, but lacks the chunk intact.
func (s *Server) check(ctx context.Context, a *archive.Archive, j *job, q *pb.TransferRequest_Check) error {
	if err := archive.CheckChunk(q.GetContent()); err != nil {
		return err
	}
	checks, ctx := errgroup.WithContext(ctx)
	checks.SetLimit(fetchesPerJob)
	for _, p := range q.GetContent().GetPieces() {
		checks.Go(func() error {
			if q.GetShallow() {
				return a.Touch(ctx, p)
			}
			return s.fetchPiece(ctx, a, j, q.GetContent(), p, func(int, []byte) error { return nil })
		})
	}
	err := checks.Wait()
	if errors.Is(err, bucket.ErrNotFound) || errors.Is(err, bucket.ErrDamaged) || errors.Is(err, archive.ErrInvalid) {
		return fault.Of(fault.Damaged, "%v", err)
	}
	return err
}

func (s *Server) fetchPiece(ctx context.Context, a *archive.Archive, j *job, c *pb.BucketChunk, p *pb.BucketPiece, visit func(int, []byte) error) error {
	if err := s.transfers.fetches.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.transfers.fetches.Release(1)
	err := a.Fetch(ctx, c, p, visit)
	if err == nil {
		j.bytes.Add(uint64(p.GetSize()))
		s.transfers.received.Add(uint64(p.GetSize()))
	}
	return err
}
