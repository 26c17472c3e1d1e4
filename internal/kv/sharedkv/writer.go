package sharedkv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/timing"
)

const renewalsPerLease = 6

// Why a tenure ends.
var (
	ErrDeposed    = errors.New("another process has taken over the store")
	ErrWentBack   = errors.New("the store has lost acknowledged commits")
	ErrOutOfTouch = errors.New("the lease on the store could not be renewed")
	ErrClosed     = errors.New("the store is closed")
)

// Writer is a kv.Store for one tenure. Until that ends, its calls wait out any
// trouble of the database; afterwards all fail.
//
// A lease that has lapsed does not end the tenure: if the next commit goes
// through, nobody else has written, and all that the caller knows still holds.
type Writer struct {
	// Loss is when this process last found that the store had lost acknowledged commits.
	Loss time.Time

	site      *Site
	backend   Backend
	candidate Candidate
	ctx       context.Context
	end       context.CancelCauseFunc
	running   sync.WaitGroup
	closing   sync.Once

	// committing is held to move the head, and to replace latest.
	committing sync.Mutex
	latest     atomic.Pointer[renewal]
	health     atomic.Pointer[Health]
	gets       chan *get
	scans      chan struct{}
}

// renewal is a commit that is durable.
type renewal struct {
	head Head
	// sent is before anyone can have seen it.
	sent time.Time
	// superseded is closed when there is a later one.
	superseded chan struct{}
}

// age goes by the wall clock as well, because the monotonic one stands still
// while a machine is suspended.
func (r *renewal) age() time.Duration {
	now := time.Now()
	return max(now.Sub(r.sent), now.Round(0).Sub(r.sent))
}

func newWriter(s *Site, c Candidate, head Head, sent time.Time) *Writer {
	w := &Writer{
		Loss: s.loss, site: s, backend: s.backend, candidate: c,
		gets: make(chan *get, kv.MaxChanges), scans: make(chan struct{}, scansAtOnce),
	}
	w.ctx, w.end = context.WithCancelCause(context.Background())
	w.latest.Store(&renewal{head, sent, make(chan struct{})})
	w.health.Store(new(Health))
	w.running.Go(w.renew)
	w.running.Go(w.watch)
	w.running.Go(w.tend)
	for range getsAtOnce {
		w.running.Go(w.serveGets)
	}
	return w
}

// Done is closed when the tenure has ended.
func (w *Writer) Done() <-chan struct{} { return w.ctx.Done() }

// Err returns why Done was closed.
func (w *Writer) Err() error { return context.Cause(w.ctx) }

// Holds reports whether no other process can have become the writer yet.
func (w *Writer) Holds() bool { return w.latest.Load().age() < w.candidate.Lease && w.ctx.Err() == nil }

// Vouch returns once the lease holds. Whatever the caller had read by then, from
// the store or from its own memory, was current.
func (w *Writer) Vouch(ctx context.Context) error {
	return w.await(ctx, func(r *renewal) bool { return r.age() < w.candidate.Lease })
}

func (w *Writer) await(ctx context.Context, enough func(*renewal) bool) error {
	for r := w.latest.Load(); !enough(r); r = w.latest.Load() {
		select {
		case <-r.superseded:
		case <-w.ctx.Done():
			return w.Err()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return w.Err()
}

// Limit implements kv.Store.
func (w *Writer) Limit() kv.Size { return w.backend.Limit() }

// Commit implements kv.Store. Giving up on one ends the tenure.
func (w *Writer) Commit(ctx context.Context, changes []kv.Change) error {
	if size := (kv.Size{}).Plus(changes...); !size.Within(w.Limit()) {
		return fmt.Errorf("a commit of %d changes and %d bytes is more than the store takes", size.Changes, size.Bytes)
	}
	changes = lastOfEach(changes)
	ctx, cancel := w.within(ctx)
	defer cancel()
	w.committing.Lock()
	defer w.committing.Unlock()
	last := w.latest.Load()
	next := &renewal{Head{last.head.Commit + 1, last.head.Holder}, time.Now(), make(chan struct{})}
	found, err := w.site.swap(ctx, last.head, next.head, changes)
	switch {
	case err != nil:
		w.end(err)
	case found == next.head:
		if len(changes) > 0 {
			w.site.durable = next.head.Commit
		}
		w.latest.Store(next)
		close(last.superseded)
		return nil
	case found.Commit < last.head.Commit:
		w.end(ErrWentBack)
	default:
		w.end(ErrDeposed)
	}
	return w.Err()
}

// lastOfEach drops the changes that later ones overwrite, and sorts the rest.
func lastOfEach(changes []kv.Change) []kv.Change {
	changes = slices.Clone(changes)
	slices.Reverse(changes)
	slices.SortStableFunc(changes, func(a, b kv.Change) int { return bytes.Compare(a.Key, b.Key) })
	return slices.CompactFunc(changes, func(a, b kv.Change) bool { return bytes.Equal(a.Key, b.Key) })
}

// within returns a context that also ends with the tenure, and after timing.Deadline.
func (w *Writer) within(ctx context.Context) (context.Context, context.CancelFunc) {
	bounded, cancel := context.WithTimeoutCause(w.ctx, timing.Deadline, errNoAnswer)
	if ctx.Err() != nil {
		cancel()
	}
	stop := context.AfterFunc(ctx, cancel)
	return bounded, func() { stop(); cancel() }
}

// renew commits nothing, when there is nothing else to commit.
func (w *Writer) renew() {
	every := w.candidate.Lease / renewalsPerLease
	for w.ctx.Err() == nil {
		if wait := every - w.latest.Load().age(); wait > 0 {
			_ = timing.Sleep(w.ctx, wait)
		} else {
			_ = w.Commit(context.Background(), nil) // a failure ends the tenure
		}
	}
}

// watch ends a tenure that has been without its lease for too long.
func (w *Writer) watch() {
	began := time.Now()
	timing.Every(w.ctx, look, func() {
		if min(time.Since(w.latest.Load().sent), time.Since(began)) > w.candidate.Lease+w.candidate.Patience {
			w.end(ErrOutOfTouch)
		}
	})
}

// Health returns how the database was doing a moment ago.
func (w *Writer) Health() Health { return *w.health.Load() }

// Full implements kv.Store.
func (w *Writer) Full() bool { return w.Health().Full }

// Host returns the name of the database's host that is in use.
func (w *Writer) Host() string { return w.backend.Ring().Current() }

// tend keeps to the host in use: its failures are no reason to leave that.
func (w *Writer) tend() {
	for w.Vouch(w.ctx) == nil {
		ctx, cancel := context.WithTimeout(w.ctx, timing.Stall)
		health, err := w.backend.Tend(ctx, Host(w.backend.Ring().current.Load()))
		if cancel(); err != nil {
			health = w.Health()
			health.Warnings = []string{fmt.Sprintf("the metadata store cannot be checked: %v", err)}
		}
		if before := w.health.Swap(&health); len(health.Warnings) > len(before.Warnings) && w.ctx.Err() == nil {
			w.site.log.Warn(strings.Join(health.Warnings, "; "))
		}
		_ = timing.Sleep(w.ctx, timing.StoreCheck)
	}
}

// Close ends the tenure, and then gives up the lease, so that the next writer
// need not wait for it.
func (w *Writer) Close() error {
	w.closing.Do(func() {
		w.end(ErrClosed)
		w.running.Wait()
		w.committing.Lock()
		defer w.committing.Unlock()
		if errors.Is(w.Err(), ErrClosed) {
			w.release(w.latest.Load().head)
		}
	})
	return nil
}

// release may fail: the lease then runs out.
func (w *Writer) release(head Head) {
	ctx, cancel := context.WithTimeout(context.Background(), min(w.candidate.Lease, timing.Silence))
	defer cancel()
	// A renewal that was cut short may get there first.
	for mine := head.Holder; head.Holder == mine && ctx.Err() == nil; {
		next := head.Commit + 1
		head, _ = w.site.swap(ctx, head, Head{next, Holder{First: next}.encode()}, nil)
	}
}
