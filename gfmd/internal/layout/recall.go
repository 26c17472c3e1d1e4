package layout

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/lease"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	// maxRecalls bounds the recalls under way.
	maxRecalls = 1024
	// failureLife is how long a failed recall is the answer for its chunk, so
	// that all who waited for it hear of it.
	failureLife = timing.Tick
	// Growth is the room that a chunk needs for its writer to get on.
	Growth = 2 << 20
)

var errRecalling = fault.Of(fault.Busy, "the data is being recalled from the bucket")

// recall is one stub on its way to a server. Until it has arrived whole, that
// server is only among the chunk's leftovers, so any failure leaves the stub.
type recall struct {
	job    id.Job
	server fleet.Server
	cancel context.CancelFunc
	// err is set before done is closed.
	err  error
	done chan struct{}
}

// pause waits a while, and returns what to tell a client that needs the whole chunk.
func (r *recall) pause(ctx context.Context) error {
	timer := time.NewTimer(timing.Poll)
	defer timer.Stop()
	select {
	case <-r.done:
		if r.err != nil {
			return r.err
		}
	case <-timer.C:
	case <-ctx.Done():
	}
	return errRecalling
}

func (c *Chunk) roomToRecall(write bool) int64 {
	room := int64(c.Blocks) * sums.BlockSize
	if write {
		room += Growth
	}
	return room
}

// grantStub starts a recall. A reader gets a layout at once, and waits at the
// server for the part that it wants; others get the recall to wait for.
func (s *Service) grantStub(ctx context.Context, c *Chunk, client *lease.Client, q *pb.LayoutRequest) (*pb.Layout, *recall, error) {
	l, g := s.draft(c, client, false)
	if q.Peek && !q.Write && c.Trim == nil && int(c.Blocks) == sums.Count(0, int(c.Length)) {
		return l, nil, nil
	}
	r, err := s.recall(ctx, c, fleet.Wish{Bytes: c.roomToRecall(q.Write), Host: client.Host, Near: client.Near})
	if err != nil || q.Write || c.Trim != nil {
		return nil, r, err
	}
	g.Replicas, g.Recall = []*pb.Peer{r.server.Peer}, uint64(r.job)
	l.Replicas, l.Grant = g.Replicas, s.Fleet.Sign(s.Fleet.Order(), g)
	return l, nil, nil
}

// Recall starts to bring a stub back to a server that suits the wish. It returns
// a function that waits a while for that, and gives fault.Busy if it goes on; nil
// if the chunk is no stub.
func (s *Service) Recall(ctx context.Context, at record.Place, wish fleet.Wish) (wait func(context.Context) error, err error) {
	shortage := Shortage{Freed: s.Freed()}
	err = s.Locked(ctx, at.Ino, func(*record.Inode) error {
		c, err := s.Load(ctx, at)
		if err != nil || !IsStub(c.ChunkRecord) {
			return err
		}
		wish.Bytes = c.roomToRecall(false)
		r, err := s.recall(ctx, c, wish)
		if shortage.Bytes = wish.Bytes; err == nil {
			wait = r.pause
		}
		return err
	})
	if fault.KindOf(err) == fault.Full {
		if busy := s.Starved(ctx, shortage); busy != nil {
			return nil, busy
		}
	}
	return wait, err
}

// Recalling reports whether any recall is under way.
func (s *Service) Recalling() bool {
	s.stubs.mu.Lock()
	defer s.stubs.mu.Unlock()
	for _, r := range s.stubs.recalls {
		if r.err == nil {
			return true
		}
	}
	return false
}

// recall returns the stub's recall, which it starts if need be. The caller holds the file's lock.
func (s *Service) recall(ctx context.Context, c *Chunk, wish fleet.Wish) (*recall, error) {
	s.stubs.mu.Lock()
	r, crowded := s.stubs.recalls[id.ChunkOf(c.Id)], len(s.stubs.recalls) >= maxRecalls
	var failure error
	if r != nil {
		failure = r.err
	}
	s.stubs.mu.Unlock()
	switch {
	case failure != nil:
		return nil, failure
	case r != nil:
		return r, nil
	case crowded:
		return nil, errRecalling
	}
	q, err := s.recallOrder(ctx, c)
	if err != nil {
		return nil, err
	}
	for wish.Count = 1; ; {
		servers := s.Fleet.Place(wish)
		if len(servers) == 0 {
			return nil, s.shortOf(0, 1)
		}
		if err = s.startRecall(ctx, c, servers[0], q); err == nil {
			return s.follow(c, servers[0], q)
		}
		// The client may have gone, but the record must not keep the attempt.
		if err := errors.Join(ctx.Err(), s.abandonRecall(context.WithoutCancel(ctx), c)); err != nil {
			return nil, err
		}
		if fault.KindOf(err) != fault.Full {
			return nil, recallError(err)
		}
		wish.Avoid = append(wish.Avoid, servers[0].ID())
	}
}

// recallError is EIO, unless it is a gfsd that has failed and another may do.
func recallError(err error) error {
	if err = transient(err); fault.KindOf(err) == fault.Again {
		return err
	}
	return fault.New(syscall.EIO, "recall from the bucket: %v", err)
}

func (s *Service) recallOrder(ctx context.Context, c *Chunk) (q *pb.TransferRequest, err error) {
	err = s.DB.Run(ctx, func(tx *record.Tx) error {
		cloud := id.Cloud(c.Attr.Cloud)
		tree, stored := tx.CloudTree(cloud), tx.Copy(cloud, c.Place)
		if tree == nil || !record.IsCopyOf(stored, c.ChunkRecord) {
			return fault.New(syscall.EIO, "the data was left in a bucket from which its tree has been untied")
		}
		// Carrying the cut out is a change, which must wait for the journal.
		if c.Trim != nil && tree.State == pb.CloudState_CLOUD_STATE_RESTORING {
			return errArriving
		}
		q = &pb.TransferRequest{Bucket: tree.Bucket, Work: &pb.TransferRequest_Recall_{Recall: &pb.TransferRequest_Recall{Content: stored.Content}}}
		return nil
	})
	return q, err
}

func (s *Service) startRecall(ctx context.Context, c *Chunk, server fleet.Server, q *pb.TransferRequest) error {
	err := s.expect(ctx, c, []id.Server{server.ID()}, func(tx *record.Tx) { tx.Mark(c.Under(record.Recalls)) })
	if err == nil {
		_, err = s.fence(ctx, server, s.Fleet.Order(), &pb.FenceRequest_Item{Chunk: c.Name()})
	}
	if err != nil {
		return err
	}
	g := c.grant()
	g.Replicas = []*pb.Peer{server.Peer}
	q.Job, q.Prompt, q.GetRecall().Grant = uint64(id.Random[id.Job]()), true, s.Fleet.Sign(s.Fleet.Order(), g)
	_, err = fleet.Call(ctx, s.Fleet, server, rpc.Transfer, q)
	return err
}

// abandonRecall has the partial copies of a stub deleted. The caller holds the file's lock.
func (s *Service) abandonRecall(ctx context.Context, c *Chunk) error {
	partial := holders(c.ChunkRecord)
	c.Leftovers = nil
	return s.save(ctx, c, func(tx *record.Tx) {
		discard(tx, c, partial)
		tx.Delete(c.Under(record.Recalls))
	})
}

// follow waits in the background for a recall that has started, and records its end.
func (s *Service) follow(c *Chunk, server fleet.Server, q *pb.TransferRequest) (*recall, error) {
	s.stubs.mu.Lock()
	defer s.stubs.mu.Unlock()
	if s.stubs.closed {
		return nil, fault.Of(fault.Again, "gfmd is stopping")
	}
	ctx, cancel := context.WithCancel(context.Background())
	r, at, chunk := &recall{job: id.Job(q.Job), server: server, cancel: cancel, done: make(chan struct{})}, c.Place, id.ChunkOf(c.Id)
	s.stubs.recalls[chunk] = r
	forget := func() {
		s.stubs.mu.Lock()
		defer s.stubs.mu.Unlock()
		if s.stubs.recalls[chunk] == r {
			delete(s.stubs.recalls, chunk)
		}
	}
	s.stubs.running.Go(func() {
		defer cancel()
		defer forget()
		_, failure := s.Fleet.Transfer(ctx, server, q, nil)
		// If this fails the mark stays, and TidyRecalls comes to it.
		_ = s.Locked(ctx, at.Ino, func(*record.Inode) error {
			if failure != nil {
				s.Log.Warn("a recall failed", "inode", at.Ino, "chunk", at.Index, "error", failure)
				s.stubs.mu.Lock()
				r.err = recallError(failure)
				s.stubs.mu.Unlock()
			} else {
				forget()
			}
			return s.endRecall(ctx, at, chunk, server, failure == nil)
		})
		if close(r.done); r.err != nil && fault.KindOf(r.err) == fault.Final {
			_ = timing.Sleep(ctx, failureLife)
		}
	})
	return r, nil
}

// endRecall makes the server the chunk's replica, if all went well. The caller holds the file's lock.
func (s *Service) endRecall(ctx context.Context, at record.Place, chunk id.Chunk, server fleet.Server, arrived bool) error {
	c, err := s.Load(ctx, at)
	if err != nil || !bytes.Equal(c.GetId(), chunk[:]) || !IsStub(c.ChunkRecord) {
		return err
	}
	// A drain does not see a recall, and may have finished meanwhile.
	if now := s.Fleet.Get(server.ID()); !arrived || now.Draining || now.Retired || !slices.Contains(c.Leftovers, server.Id) {
		return s.abandonRecall(ctx, c)
	}
	others := slices.DeleteFunc(holders(c.ChunkRecord), func(other id.Server) bool { return other == server.ID() })
	c.Replicas, c.Leftovers, c.Epoch = []*pb.Replica{{Server: server.Id, Restarts: server.Restarts}}, nil, c.Epoch+1
	if c.Policy.Replicas > 1 {
		defer s.Degraded()
	}
	return s.save(ctx, c, func(tx *record.Tx) {
		discard(tx, c, others)
		tx.Delete(at.Under(record.Recalls))
		requeue(tx, c)
	})
}

// requeue lets a chunk that was a stub be released again, last.
func requeue(tx *record.Tx, c *Chunk) {
	if stored := tx.Copy(id.Cloud(c.Attr.Cloud), c.Place); stored != nil {
		stored.Queued = uint64(tx.Now)
		tx.PutCopy(id.Cloud(c.Attr.Cloud), c.Place, stored)
	}
}

// TidyRecalls deletes what recalls have left whose gfmd stopped, or whose chunk was dropped.
func (s *Service) TidyRecalls(ctx context.Context) error {
	return s.DB.Each(ctx, record.Recalls, func(page []kv.Pair) error {
		return inParallel(page, func(pair kv.Pair) error {
			at := record.PlaceOf(pair.Key)
			return s.ifFree(at.Ino, func(id.Ino) error {
				c, err := s.Load(ctx, at)
				if errors.Is(err, syscall.ESTALE) || err == nil && !IsStub(c.ChunkRecord) {
					return s.DB.Run(ctx, func(tx *record.Tx) error { tx.Delete(record.Key(pair.Key)); return nil })
				}
				if err != nil || s.isRecalled(c) {
					return err
				}
				return s.abandonRecall(ctx, c)
			})
		})
	})
}

func (s *Service) isRecalled(c *Chunk) bool {
	s.stubs.mu.Lock()
	defer s.stubs.mu.Unlock()
	return s.stubs.recalls[id.ChunkOf(c.Id)] != nil
}

// Close ends the recalls that are under way.
func (s *Service) Close() {
	s.stubs.mu.Lock()
	s.stubs.closed = true
	for _, r := range s.stubs.recalls {
		r.cancel()
	}
	s.stubs.mu.Unlock()
	s.stubs.running.Wait()
}
