package cloud

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	keepAtOnce = 16384
	maxUnready = 4096
	// A batch is one job for a server, which packs its small chunks together.
	batchBytes    = 64 << 20
	batchChunks   = 1024
	jobsPerServer = 2
	// copiesAtOnce keeps a transaction within its keys and its size.
	copiesAtOnce = 32
)

// task is a chunk to upload.
type task struct {
	at    record.Place
	chunk *pb.ChunkRecord
	mtime int64
	// stored is its last upload, if any.
	stored *pb.CopyRecord
	server id.Server
}

// final reports whether the chunk's generation stands for just this content.
func (t task) final() bool { return t.chunk.Sealed && t.chunk.Trim == nil }

// plan is what a look at the copy list has found.
type plan struct {
	// open and sealed count the chunks to upload.
	open, sealed int
	// unready holds chunks that must be brought in order before another snapshot.
	unready []record.Place
}

// tasks visits the chunks whose content is not in the bucket. A task has no
// server if none in the snapshot has a current copy.
func (r *run) tasks(ctx context.Context, inode func(file) error, visit func(task) error) error {
	return r.changes(ctx, visitor{inode: inode, chunk: func(f file, at record.Place, c *pb.ChunkRecord) error {
		if c.GetLength() == 0 || f.GetAttr().GetNlink() == 0 {
			return nil
		}
		stored, err := read[pb.CopyRecord](ctx, r.view, record.CopyKey(r.id, at))
		if err != nil || record.IsCopyOf(stored, c) {
			return err
		}
		t := task{at: at, chunk: c, mtime: f.Attr.Mtime, stored: stored}
		for _, replica := range slices.Backward(c.Replicas) {
			if server, in := r.snapshot.servers[id.Server(replica.Server)]; in && layout.Current(c, replica, server) {
				t.server = server.ID()
			}
		}
		return visit(t)
	}})
}

// plan goes through the copy list, and tells the servers which chunks to keep.
// It answers fault.Again if another snapshot may do better.
func (r *run) plan(ctx context.Context) (*plan, error) {
	p, keep := new(plan), map[id.Server][][]byte{}
	var lack error
	var bytes uint64
	var lastFile id.Ino
	r.line.Inodes, r.line.Files = 0, 0
	unready := func(at record.Place, cause string) error {
		if lack == nil {
			lack = fault.Of(fault.Again, "%q %s", r.path(ctx, at.Ino), cause)
		}
		if p.unready = append(p.unready, at); len(p.unready) == maxUnready {
			return lack
		}
		return nil
	}
	err := r.tasks(ctx, func(f file) error {
		if r.line.Inodes++; f.GetAttr().GetNlink() > 0 && f.Cut != nil {
			return unready(record.Place{Ino: f.ino}, "is being truncated")
		}
		return nil
	}, func(t task) (err error) {
		if t.server == 0 {
			if err := r.unreachable(ctx, t); err != nil {
				return err
			}
			return unready(t.at, "is on a gfsd that did not take the snapshot in time, or has just restarted")
		}
		if bytes += uint64(t.chunk.Length); t.at.Ino != lastFile {
			lastFile, r.line.Files = t.at.Ino, r.line.Files+1
		}
		if r.spared.Set(id.ChunkOf(t.chunk.Id), true); t.chunk.Sealed {
			p.sealed++
		} else {
			p.open++
		}
		if keep[t.server] = append(keep[t.server], t.chunk.Id); len(keep[t.server]) == keepAtOnce {
			err, keep[t.server] = r.snapshot.keep(ctx, t.server, keep[t.server], false), [][]byte{}
		}
		return err
	})
	if err != nil || lack != nil {
		return p, cmp.Or(err, lack)
	}
	r.line.Chunks = uint64(p.open + p.sealed)
	r.startProgress(bytes)
	return p, inParallel(ctx, together, r.snapshot.serverIDs(), func(ctx context.Context, server id.Server) error {
		if err := r.snapshot.keep(ctx, server, keep[server], true); keep[server] != nil {
			return err
		}
		return nil
	})
}

// unreachable returns why no snapshot can have a chunk now, if none can.
func (r *run) unreachable(ctx context.Context, t task) error {
	servers := r.Layouts.Servers(&layout.Chunk{ChunkRecord: t.chunk}, 0)
	switch {
	case len(servers) == 0:
		return fmt.Errorf("the data of %q was left in another bucket; remove the file", r.path(ctx, t.at.Ino))
	case !slices.ContainsFunc(servers, func(s fleet.Server) bool { return s.Up }):
		return fmt.Errorf("gfsd %q, which holds %q, is down", servers[0].Name, r.path(ctx, t.at.Ino))
	}
	return nil
}

// uploads hands batches of chunks to their servers.
type uploads struct {
	*run
	ctx     context.Context
	workers *errgroup.Group
	queues  map[id.Server]*queue
	// turn is held for each job under a limit on bandwidth, which one job then has to itself.
	turn sync.Mutex
	// counting guards the run's line.
	counting sync.Mutex
}

type queue struct {
	batch   []task
	bytes   int
	batches chan []task
}

// upload sends the chunks that are open first: they are the ones that cost copying.
func (r *run) upload(ctx context.Context, p *plan) error {
	u := &uploads{run: r, queues: map[id.Server]*queue{}}
	u.workers, u.ctx = errgroup.WithContext(ctx)
	u.workers.Go(func() (err error) {
		defer func() {
			for _, q := range u.queues {
				close(q.batches)
			}
		}()
		if p.open > 0 {
			err = u.dispatch(false)
		}
		if err == nil && p.sealed > 0 {
			err = u.dispatch(true)
		}
		return err
	})
	return u.workers.Wait()
}

func (u *uploads) dispatch(sealed bool) error {
	err := u.tasks(u.ctx, nil, func(t task) error {
		if t.chunk.Sealed != sealed {
			return nil
		}
		q := u.queueOf(t.server)
		if q.batch, q.bytes = append(q.batch, t), q.bytes+int(t.chunk.Length); len(q.batch) < batchChunks && q.bytes < batchBytes {
			return nil
		}
		return u.flush(q)
	})
	for _, q := range u.queues {
		if err == nil && len(q.batch) > 0 {
			err = u.flush(q)
		}
	}
	return err
}

func (u *uploads) queueOf(server id.Server) *queue {
	q := u.queues[server]
	if q == nil {
		q = &queue{batches: make(chan []task, jobsPerServer)}
		u.queues[server] = q
		for range jobsPerServer {
			u.workers.Go(func() error {
				for batch := range q.batches {
					if err := u.send(u.snapshot.servers[server], batch); err != nil {
						return err
					}
				}
				return nil
			})
		}
	}
	return q
}

func (u *uploads) flush(q *queue) error {
	select {
	case q.batches <- q.batch:
		q.batch, q.bytes = nil, 0
		return nil
	case <-u.ctx.Done():
		return u.ctx.Err()
	}
}

func (u *uploads) send(server fleet.Server, batch []task) error {
	stored := u.record()
	job := &pb.TransferRequest_Upload{Snapshot: uint64(u.snapshot.id), Run: u.number, Bandwidth: stored.Settings.Bandwidth}
	for _, t := range batch {
		c := &pb.TransferRequest_Upload_Chunk{Name: &pb.ChunkName{Id: t.chunk.Id, Ino: uint64(t.at.Ino), Index: uint64(t.at.Index)}, Length: t.chunk.Length}
		if t.final() {
			c.Digest = &t.chunk.Digest
		}
		if !t.stored.GetDamaged() {
			c.Known = t.stored.GetContent().GetPieces()
		}
		job.Chunks = append(job.Chunks, c)
	}
	if job.Bandwidth > 0 {
		u.turn.Lock()
		defer u.turn.Unlock()
	}
	var heard uint64
	reply, err := u.fleet.Transfer(u.ctx, server, &pb.TransferRequest{Bucket: stored.Bucket, Work: &pb.TransferRequest_Upload_{Upload: job}}, func(bytes uint64) {
		u.done.Add(bytes - heard)
		heard = bytes
	})
	if err != nil {
		return err
	}
	if len(reply.Contents) < len(batch) {
		return fmt.Errorf("gfsd %q cannot read %q: %s; furrow fsck --repair mends it if there is another copy",
			server.Name, u.path(u.ctx, batch[len(reply.Contents)].at.Ino), reply.Damage)
	}
	for _, t := range batch {
		u.spared.Set(id.ChunkOf(t.chunk.Id), false)
	}
	u.counting.Lock()
	u.line.Bytes += reply.Sent
	u.counting.Unlock()
	return u.note(batch, reply.Contents)
}

// note records uploads at once, so that the next attempt need not repeat them if this one fails.
func (u *uploads) note(batch []task, contents []*pb.BucketChunk) error {
	for tasks := range slices.Chunk(batch, copiesAtOnce) {
		err := u.db.Run(u.ctx, func(tx *record.Tx) error {
			for i, t := range tasks {
				if err := archive.CheckChunk(contents[i]); err != nil {
					return err
				}
				tx.PutCopy(u.id, t.at, u.copyOf(tx, t, contents[i]))
			}
			return nil
		})
		if contents = contents[len(tasks):]; err != nil {
			return err
		}
	}
	return nil
}

func (u *uploads) copyOf(tx *record.Tx, t task, content *pb.BucketChunk) *pb.CopyRecord {
	c := &pb.CopyRecord{Id: t.chunk.Id, Content: content, Run: u.number}
	if proto.Equal(t.stored.GetContent(), content) {
		c.Run = t.stored.Run
	}
	if t.final() {
		c.Generation, c.Queued = t.chunk.Generation, uint64(max(min(t.mtime, tx.Now), u.Layouts.LastUse(t.at), 1))
	}
	return c
}
