// Package upkeep decides which copies to make, move and drop: in the background
// (repair, scrub) and at an administrator's request (fsck, drain, rebalance).
// Package layout carries the decisions out.
package upkeep

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// Keeper looks after all chunks.
type Keeper struct {
	db      record.DB
	fleet   *fleet.Fleet
	layouts *layout.Service
	numbers *record.Numbers
	timers  timing.Cluster
	log     *slog.Logger

	copying, scrubbing pacer
	kicked             atomic.Bool
	reports            chan *pb.ChunkName
	health             atomic.Pointer[pb.Health]
	tried              attempts

	mu sync.Mutex
	// busy holds the chunks that are being rearranged.
	busy map[record.Place]bool
	// drained is what has left each draining server since its command last asked.
	drained map[id.Server]*pb.StepReply
}

// New returns a keeper that copies and scrubs at most so many bytes a second;
// zero is no bound.
func New(layouts *layout.Service, numbers *record.Numbers, repairRate, scrubRate int64) *Keeper {
	k := &Keeper{
		db: layouts.DB, fleet: layouts.Fleet, layouts: layouts, numbers: numbers, timers: layouts.Timers, log: layouts.Log,
		reports: make(chan *pb.ChunkName, 4096), busy: map[record.Place]bool{}, drained: map[id.Server]*pb.StepReply{},
		tried: attempts{latest: map[id.Chunk]*attempt{}},
	}
	k.copying.rate, k.scrubbing.rate = repairRate, scrubRate
	return k
}

// Kick asks for a pass over all chunks soon.
func (k *Keeper) Kick() { k.kicked.Store(true) }

// Health returns what the latest pass found; nil before the first.
func (k *Keeper) Health() *pb.Health { return k.health.Load() }

// Report queues a chunk that a server found damaged. If the queue is full, the
// next reader or the scrub reports it again.
func (k *Keeper) Report(name *pb.ChunkName) {
	select {
	case k.reports <- name:
	default:
	}
}

// exclusively keeps two plans from being made for one chunk at once.
func (k *Keeper) exclusively(at record.Place, do func() error) error {
	k.mu.Lock()
	busy := k.busy[at]
	k.busy[at] = true
	k.mu.Unlock()
	if busy {
		return fault.Of(fault.Again, "the chunk is being repaired")
	}
	defer func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.busy, at)
	}()
	if err := do(); !errors.Is(err, layout.ErrGone) {
		return err
	}
	return nil
}

// load returns layout.ErrGone for a stub, and for a chunk that is not there, or will not be for long.
func (k *Keeper) load(ctx context.Context, at record.Place) (*layout.Chunk, error) {
	c, err := k.layouts.Load(ctx, at)
	if errors.Is(err, syscall.ESTALE) || err == nil && (c.ChunkRecord == nil || layout.IsStub(c.ChunkRecord) || c.Attr.Nlink == 0 && !k.layouts.Leases.IsOpen(at.Ino)) {
		return nil, layout.ErrGone
	}
	return c, err
}

// walk visits chunks in order from key, until visit says to stop or the time is
// up. It returns where to go on; nil at the end.
func (k *Keeper) walk(ctx context.Context, key []byte, limit time.Duration, visit func(*layout.Chunk) (goOn bool, err error)) ([]byte, error) {
	const pageSize = 128
	from, until := max(record.Key(key), record.Chunks), time.Now().Add(limit)
	for {
		page, err := k.db.Scan(ctx, from, record.End(record.Chunks), pageSize)
		if err != nil || len(page) == 0 {
			return nil, err
		}
		for _, pair := range page {
			goOn, err := k.visit(ctx, pair, visit)
			if err != nil {
				return nil, err
			}
			if !goOn {
				return pair.Key, nil
			}
			if from = record.After(pair.Key); time.Now().After(until) {
				return []byte(from), nil
			}
		}
	}
}

func (k *Keeper) visit(ctx context.Context, pair kv.Pair, visit func(*layout.Chunk) (bool, error)) (goOn bool, err error) {
	c, err := k.load(ctx, record.PlaceOf(pair.Key))
	if err == nil {
		goOn, err = visit(c)
	}
	if errors.Is(err, layout.ErrGone) {
		return true, nil
	}
	return goOn, err
}

func (k *Keeper) path(ctx context.Context, c *layout.Chunk) (path []byte) {
	_ = k.db.Run(ctx, func(tx *record.Tx) error { path = tx.Path(c.Ino); return nil })
	return path
}

// pacer holds work to an average rate.
type pacer struct {
	rate int64
	mu   sync.Mutex
	free time.Time
}

func (p *pacer) spend(bytes int64) {
	if p.rate <= 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	// Up to a second of the time that the work itself took counts as waiting.
	if earliest := time.Now().Add(-time.Second); p.free.Before(earliest) {
		p.free = earliest
	}
	p.free = p.free.Add(time.Duration(float64(bytes) / float64(p.rate) * float64(time.Second)))
}

func (p *pacer) delay() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return max(time.Until(p.free), 0)
}

// ready waits for the pacer's turn, for as long as a step of a command may.
func (p *pacer) ready(ctx context.Context) bool {
	delay := p.delay()
	return delay == 0 || timing.Sleep(ctx, min(delay, timing.Poll)) == nil && delay <= timing.Poll
}
