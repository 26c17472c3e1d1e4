package cloud

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// The pause before a failed run is tried again doubles between these.
const (
	firstRetry = timing.Tick
	lastRetry  = time.Minute
)

// tree is one cloud tree. One goroutine, work, makes its runs, one at a time.
type tree struct {
	*Service
	id     id.Cloud
	ctx    context.Context
	cancel context.CancelFunc
	// ended is closed when work has returned.
	ended chan struct{}
	wake  chan struct{}
	// done and total are the progress of the work in hand.
	done, total atomic.Uint64
	// ownedAt is when the prefix was last seen to be the tree's.
	ownedAt atomic.Pointer[time.Time]
	// seenCurrent is set once the bucket has been seen not to be ahead of the store.
	seenCurrent atomic.Bool
	// patrolled is where the reading back of pages goes on. Only work uses it.
	patrolled archive.Key

	// editing orders the changes to the record. What is stored in it is never changed.
	editing sync.Mutex
	stored  atomic.Pointer[pb.CloudRecord]

	mu sync.Mutex
	// asked is why a run is wanted before the next window, if one is.
	asked pb.CloudRun_Cause
	// begun counts runs. last is the line of the latest that has ended, the
	// finished'th; changed is closed when that is replaced.
	begun, finished turn
	last            *pb.CloudRun
	changed         chan struct{}
	trouble         error
}

// turn numbers a tree's runs since this gfmd started.
type turn uint64

func newTree(s *Service, cloud id.Cloud, r *pb.CloudRecord) *tree {
	t := &tree{Service: s, id: cloud, ended: make(chan struct{}), wake: make(chan struct{}, 1), changed: make(chan struct{})}
	t.ctx, t.cancel = context.WithCancel(s.ctx)
	t.stored.Store(r)
	return t
}

func (t *tree) record() *pb.CloudRecord { return t.stored.Load() }

func (t *tree) edit(ctx context.Context, change func(*record.Tx, *pb.CloudRecord)) error {
	t.editing.Lock()
	defer t.editing.Unlock()
	var r *pb.CloudRecord
	err := t.db.Run(ctx, func(tx *record.Tx) error {
		if r = tx.CloudTree(t.id); r == nil {
			return errNoTree
		}
		change(tx, r)
		tx.Put(record.Under(record.Clouds, t.id), r)
		return nil
	})
	if err == nil {
		t.stored.Store(r)
	}
	return err
}

func (t *tree) editJournal(tx *record.Tx, change func(*pb.JournalRecord)) {
	if key, j := record.Under(record.Journals, t.id), new(pb.JournalRecord); tx.Get(key, j) {
		change(j)
		tx.Put(key, j)
	}
}

func (t *tree) archive() *archive.Archive {
	r := t.record()
	return archive.Open(bucket.Open(r.Bucket, r.Settings.Bandwidth), t.pages)
}

// inBucket returns an inode's number in the bucket, and local is its inverse.
func (t *tree) inBucket(ino id.Ino) archive.Inode {
	if r := t.record(); uint64(ino) != r.Top {
		return archive.Inode(uint64(ino) - r.Base)
	}
	return archive.Top
}

func (t *tree) local(ino archive.Inode) id.Ino {
	if ino == archive.Top {
		return id.Ino(t.record().Top)
	}
	return id.Ino(t.record().Base + uint64(ino))
}

// ask asks for a run that starts after now, and returns its turn.
func (t *tree) ask(cause pb.CloudRun_Cause) turn {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.asked = cause
	t.nudge()
	return t.begun + 1
}

func (t *tree) nudge() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// await returns the line of a turn, or of a later one; nil if that takes longer than limit.
func (t *tree) await(ctx context.Context, wanted turn, limit time.Duration) (*pb.CloudRun, error) {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for {
		t.mu.Lock()
		finished, last, changed := t.finished, t.last, t.changed
		if t.mu.Unlock(); finished >= wanted {
			return last, nil
		}
		select {
		case <-changed:
		case <-timer.C:
			return nil, nil
		case <-t.ended:
			return nil, errNoTree
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (t *tree) startProgress(total uint64) {
	t.done.Store(0)
	t.total.Store(total)
}

func (t *tree) work() {
	defer close(t.ended)
	ctx := t.ctx
	if t.record().State == pb.CloudState_CLOUD_STATE_REMOVING {
		_ = t.erase(ctx) // the next gfmd, or the command, tries again
		return
	}
	if t.record().Leaving {
		_ = t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) { r.Leaving = false }) // a failing store ends gfmd
	}
	var retryAt, previous time.Time
	if line := t.record().Running; line != nil {
		_ = t.logRun(ctx, ended(line, errors.New("the run was interrupted")))
		retryAt = time.Now().Add(firstRetry)
	}
	for pause := firstRetry; ; {
		cause, err := t.nextCause(ctx, retryAt)
		if err != nil {
			return
		}
		started := time.Now()
		line := &pb.CloudRun{Cause: cause, Started: started.UnixNano()}
		if updates := t.Layouts.Updates(t.id).Swap(0); !previous.IsZero() {
			line.Updates, line.Interval = updates, int64(started.Sub(previous))
		}
		previous, retryAt = started, time.Time{}
		err = t.cycle(ctx, line)
		if ctx.Err() != nil {
			return
		}
		if t.finish(ctx, line, err); err == nil || errors.Is(err, archive.ErrDisplaced) {
			pause = firstRetry
		} else {
			retryAt, pause = time.Now().Add(pause), min(2*pause, lastRetry)
		}
	}
}

// nextCause waits until a run is due, and begins its turn.
func (t *tree) nextCause(ctx context.Context, retryAt time.Time) (pb.CloudRun_Cause, error) {
	for ctx.Err() == nil {
		r := t.record()
		// The bound is for a clock that was set back.
		wait := time.Until(time.Unix(0, r.NextWindow))
		if wait > 2*time.Duration(r.Settings.WindowNanos) {
			wait = 0
		}
		if r.State == pb.CloudState_CLOUD_STATE_DISPLACED {
			wait = lastRetry
		}
		t.mu.Lock()
		cause := t.asked
		switch {
		case wait <= 0:
			cause = pb.CloudRun_CAUSE_WINDOW
		case retryAt.IsZero():
		case time.Until(retryAt) <= 0:
			cause = cmp.Or(cause, pb.CloudRun_CAUSE_RETRY)
		default:
			wait = min(wait, time.Until(retryAt))
		}
		if cause != pb.CloudRun_CAUSE_UNSPECIFIED {
			t.asked, t.begun = pb.CloudRun_CAUSE_UNSPECIFIED, t.begun+1
			t.mu.Unlock()
			return cause, nil
		}
		t.mu.Unlock()
		timer := time.NewTimer(wait)
		select {
		case <-timer.C:
		case <-t.wake:
		case <-ctx.Done():
		}
		timer.Stop()
	}
	return 0, ctx.Err()
}

// cycle does all that is due. If it fails after line has got its outcome, the run itself stands.
func (t *tree) cycle(ctx context.Context, line *pb.CloudRun) (err error) {
	defer t.startProgress(0)
	if err := t.logStart(ctx, line); err != nil {
		return err
	}
	switch t.record().State {
	case pb.CloudState_CLOUD_STATE_ATTACHED:
		return t.follow(ctx, line)
	case pb.CloudState_CLOUD_STATE_DISPLACED:
		return archive.ErrDisplaced
	case pb.CloudState_CLOUD_STATE_ADDING:
		err = t.adopt(ctx)
	case pb.CloudState_CLOUD_STATE_RESTORING:
		err = t.restore(ctx)
	default:
	}
	if err == nil {
		err = t.current(ctx)
	}
	if err == nil {
		err = t.syncAndMend(ctx, line)
	}
	return t.heed(ctx, err)
}

// heed stops the tree for good if err says that it has lost its prefix.
func (t *tree) heed(ctx context.Context, err error) error {
	if errors.Is(err, archive.ErrDisplaced) {
		return errors.Join(err, t.edit(ctx, func(_ *record.Tx, r *pb.CloudRecord) {
			if r.State != pb.CloudState_CLOUD_STATE_REMOVING {
				r.State = pb.CloudState_CLOUD_STATE_DISPLACED
			}
		}))
	}
	return err
}

func (t *tree) finish(ctx context.Context, line *pb.CloudRun, err error) {
	line = ended(line, err)
	err = errors.Join(err, t.logRun(ctx, line))
	t.mu.Lock()
	repeated := t.trouble != nil && err != nil && t.trouble.Error() == err.Error()
	t.finished, t.last, t.trouble = t.begun, line, err
	close(t.changed)
	t.changed = make(chan struct{})
	if t.mu.Unlock(); err != nil && !repeated {
		t.log.Warn("cloud sync", "path", string(t.path(ctx, id.Ino(t.record().Top))), "error", err)
	}
}
