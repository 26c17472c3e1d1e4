package cloud

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	// movesAtOnce is how many chunks one step releases or recalls.
	movesAtOnce = 8
	maxReleases = 1024
)

// candidate is a chunk with all that says whether it can be released. Any field may be nil.
type candidate struct {
	at     record.Place
	inode  *record.Inode
	chunk  *pb.ChunkRecord
	tree   *pb.CloudRecord
	stored *pb.CopyRecord
}

func look(tx *record.Tx, at record.Place) candidate {
	c := candidate{at: at}
	if n, err := tx.Inode(at.Ino); err == nil {
		c.inode, c.chunk, c.tree, c.stored = n, tx.Chunk(at), tx.CloudTree(id.Cloud(n.Attr.Cloud)), tx.Copy(id.Cloud(n.Attr.Cloud), at)
	}
	return c
}

func (s *Service) look(ctx context.Context, at record.Place) (c candidate, err error) {
	err = s.db.Run(ctx, func(tx *record.Tx) error { c = look(tx, at); return nil })
	return c, err
}

func (c candidate) cloud() id.Cloud { return id.Cloud(c.inode.Attr.Cloud) }

// cached reports whether the chunk is here, and was uploaded as it is.
func (c candidate) cached() bool {
	return c.tree != nil && record.IsCopyOf(c.stored, c.chunk) && !layout.IsStub(c.chunk)
}

// releasable reports whether the latest run in the bucket has the chunk as it is.
// A run leaves a file without names out.
func (c candidate) releasable() bool {
	state := c.tree.GetState()
	return c.cached() && c.inode.Attr.Nlink > 0 && c.stored.Run <= c.tree.Run.GetNumber() && !c.tree.Leaving &&
		(state == pb.CloudState_CLOUD_STATE_SYNCING || state == pb.CloudState_CLOUD_STATE_ATTACHED)
}

// release is one chunk being checked in the bucket and made a stub.
type release struct {
	// err is set before done is closed.
	err  error
	done chan struct{}
}

// startRelease goes on in the background, as reading a chunk back may outlast a call.
func (s *Service) startRelease(c candidate) *release {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.releases[c.at]; r != nil {
		return r
	}
	r := &release{done: make(chan struct{})}
	if s.ctx.Err() != nil || len(s.releases) >= maxReleases {
		r.err = fault.Of(fault.Again, "gfmd is stopping, or is releasing %d chunks already", maxReleases)
		close(r.done)
		return r
	}
	s.releases[c.at] = r
	s.running.Go(func() {
		if r.err = s.release(s.ctx, c); errors.Is(r.err, syscall.ESTALE) {
			r.err = nil
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.releases, c.at)
		close(r.done)
	})
	return r
}

func (r *release) wait(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Service) release(ctx context.Context, c candidate) error {
	unchanged := func(tx *record.Tx) (candidate, bool) {
		now := look(tx, c.at)
		return now, now.releasable() && now.stored.Generation == c.stored.Generation && proto.Equal(now.stored.Content, c.stored.Content)
	}
	verdict := s.verify(ctx, c)
	if fault.KindOf(verdict) == fault.Damaged {
		// The copy here is the good one, and the next run uploads it afresh.
		err := s.db.Run(ctx, func(tx *record.Tx) error {
			if now, same := unchanged(tx); same {
				now.stored.Generation, now.stored.Queued, now.stored.Damaged = 0, 0, true
				tx.PutCopy(c.cloud(), c.at, now.stored)
				tx.NoteChunk(now.inode, c.at.Index)
			}
			return nil
		})
		path := s.path(ctx, c.at.Ino)
		s.log.Error("the bucket has lost or damaged a chunk, which stays here", "path", string(path), "chunk", c.at.Index, "error", verdict)
		return errors.Join(err, fmt.Errorf("%q stays here, and the next run uploads it again: %w", path, verdict))
	}
	if verdict != nil {
		return verdict
	}
	_, err := s.Layouts.Release(ctx, c.at, func(tx *record.Tx) bool {
		now, same := unchanged(tx)
		if same {
			now.stored.Queued = 0
			tx.PutCopy(c.cloud(), c.at, now.stored)
		}
		return same
	})
	return err
}

// verify has a server read a chunk back. That it was intact when it was recalled
// says nothing of now.
func (s *Service) verify(ctx context.Context, c candidate) error {
	servers := s.serversUp()
	if len(servers) == 0 {
		return errors.New("no gfsd is up")
	}
	check := &pb.TransferRequest_Check{Content: c.stored.Content, Shallow: c.tree.Settings.Trust}
	_, err := s.fleet.Transfer(ctx, servers[rand.N(len(servers))], &pb.TransferRequest{Bucket: c.tree.Bucket, Work: &pb.TransferRequest_Check_{Check: check}}, nil)
	return err
}

// owns makes sure that no other cluster has taken the prefix, and may collect what is released.
func (t *tree) owns(ctx context.Context) error {
	r := t.record()
	if at := t.ownedAt.Load(); r.Owner == nil || at != nil && time.Since(*at) < timing.Tick {
		return nil
	}
	asked := time.Now()
	err := t.current(ctx)
	if err == nil {
		err = t.archive().Owns(ctx, r.Owner)
	}
	if err = t.heed(ctx, err); err == nil {
		t.ownedAt.Store(&asked)
	}
	return err
}

// Stranded is layout.Options.Stranded. The chunk is released, and so checked in
// the bucket first: a copy on a server that is down may be the only good one.
func (s *Service) Stranded(ctx context.Context, at record.Place) error {
	ctx, cancel := context.WithTimeout(ctx, timing.Poll)
	defer cancel()
	wait, err := s.startMove(ctx, at, true)
	if err != nil || wait == nil || wait(ctx) != nil && ctx.Err() == nil {
		return nil //nolint:nilerr // the client hears what is wrong with the servers
	}
	return fault.Of(fault.Again, "no gfsd can serve the data, and the bucket's copy is being checked")
}

// Move releases or recalls some chunks of a file. It counts those that are then as asked.
func (s *Service) Move(ctx context.Context, q *pb.CloudMoveRequest) (*pb.CloudMoveReply, error) {
	from := record.Place{Ino: id.Ino(q.Ino), Index: id.Index(q.From)}
	page, err := s.db.Scan(ctx, from.Under(record.Chunks), record.End(record.Under(record.Chunks, from.Ino)), movesAtOnce)
	if err != nil {
		return nil, err
	}
	waits := make([]func(context.Context) error, len(page))
	for i, pair := range page {
		if waits[i], err = s.startMove(ctx, record.PlaceOf(pair.Key), q.Release); err != nil && i == 0 {
			return nil, moveError(err)
		} else if err != nil {
			waits = waits[:i]
			break
		}
	}
	limited, cancel := context.WithTimeout(ctx, timing.Poll)
	defer cancel()
	reply := &pb.CloudMoveReply{Next: new(q.From)}
	for i, wait := range waits {
		at := record.PlaceOf(page[i].Key)
		if wait != nil {
			if err := wait(limited); limited.Err() != nil {
				return reply, nil
			} else if err != nil && fault.KindOf(err) != fault.Busy {
				return nil, moveError(err)
			}
		}
		c, err := s.look(ctx, at)
		switch {
		case err != nil:
			return nil, err
		case c.chunk.GetLength() == 0:
		case layout.IsStub(c.chunk) == q.Release:
			reply.Chunks, reply.Bytes = reply.Chunks+1, reply.Bytes+uint64(c.chunk.Length)
		case q.Release:
			reply.Unsynced++
		default:
			return reply, nil
		}
		reply.Next = new(uint64(at.Index) + 1)
	}
	if len(waits) == len(page) && len(page) < movesAtOnce {
		reply.Next = nil
	}
	return reply, nil
}

func moveError(err error) error {
	if kind := fault.KindOf(err); kind == fault.Again || kind == fault.Busy {
		return err
	}
	return final(err)
}

func (s *Service) startMove(ctx context.Context, at record.Place, release bool) (wait func(context.Context) error, err error) {
	if !release {
		return s.Layouts.Recall(ctx, at, fleet.Wish{})
	}
	c, err := s.look(ctx, at)
	if err != nil || !c.releasable() {
		return nil, err
	}
	if t := s.tree(c.cloud()); t != nil {
		if err := t.owns(ctx); err != nil {
			return nil, err
		}
	}
	return s.startRelease(c).wait, nil
}
