package etcdkv

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
)

const (
	// floors is the prefix under which each store says which revision it still
	// needs, as a compaction is of the whole of etcd.
	floors = root + "#floor/"
	// A compaction reads all of etcd. One is due after compactEvery, or once that
	// part of the quota has been written.
	compactEvery = 5 * time.Minute
	compactPart  = 50
	// floorLife is how long the floor of a store without a writer is respected.
	floorLife = 3 * compactEvery
	// changeOverhead is roughly what etcd keeps for a change beside its key and value.
	changeOverhead = 100
)

// history is what decides which of etcd's old revisions can go.
type history struct {
	// publishing is held while the floor is sent, so that floors arrive in order.
	publishing sync.Mutex

	mu sync.Mutex
	// views has the revision of each; one that is being opened has the floor.
	views     map[*view]int64
	floor     int64
	published time.Time
	// written is since the start of the latest compaction, which ended in failure.
	written int64
	began   time.Time
	running bool
	failure error
}

func (y *history) grow(size kv.Size) {
	y.mu.Lock()
	defer y.mu.Unlock()
	y.written += int64(size.Bytes + size.Changes*changeOverhead)
}

// publish tells the other stores what this one needs: the revision of its oldest
// view, or else the current one, which it returns.
func (b *backend) publish(ctx context.Context, h sharedkv.Host) (current int64, err error) {
	y := &b.history
	y.publishing.Lock()
	defer y.publishing.Unlock()
	if _, _, current, err = b.read(ctx, h); err != nil {
		return 0, err
	}
	c, err := b.client(ctx, h)
	if err != nil {
		return 0, err
	}
	lease, err := c.Grant(ctx, int64(floorLife/time.Second))
	if err != nil {
		return 0, err
	}
	floor := current
	y.mu.Lock()
	for _, revision := range y.views {
		floor = min(floor, revision)
	}
	y.floor = floor
	y.mu.Unlock()
	if _, err = b.txn(ctx, h, nil, clientv3.OpPut(floors+b.config.Name, strconv.FormatInt(floor, 10), clientv3.WithLease(lease.ID))); err != nil {
		return 0, err
	}
	y.mu.Lock()
	defer y.mu.Unlock()
	y.published = time.Now()
	return current, nil
}

// compactIfDue starts a compaction, and returns how the last one ended. An urgent
// one spares no view: a run or a dump can be repeated, but an etcd that has
// reached its quota takes no change until a person steps in.
func (b *backend) compactIfDue(h sharedkv.Host, quota int64, urgent bool) error {
	y := &b.history
	y.mu.Lock()
	defer y.mu.Unlock()
	if !y.running && (y.failure != nil || y.written > quota/compactPart || time.Since(y.began) > compactEvery || urgent && len(y.views) > 0) {
		y.running, y.written, y.began = true, 0, time.Now()
		b.compacting.Go(func() {
			err := b.compact(h, urgent)
			y.mu.Lock()
			defer y.mu.Unlock()
			y.running, y.failure = false, err
		})
	}
	return y.failure
}

func (b *backend) compact(h sharedkv.Host, urgent bool) error {
	ctx, cancel := context.WithTimeout(b.ctx, compactEvery)
	defer cancel()
	revision, err := b.publish(ctx, h)
	if err != nil {
		return err
	}
	reply, err := b.txn(ctx, h, nil, clientv3.OpGet(floors, clientv3.WithPrefix()))
	if err != nil {
		return err
	}
	for _, stored := range reply.Responses[0].GetResponseRange().GetKvs() {
		if floor, err := strconv.ParseInt(string(stored.Value), 10, 64); err == nil && !urgent {
			revision = min(revision, floor)
		}
	}
	c, err := b.client(ctx, h)
	if err == nil && revision > 0 {
		_, err = c.Compact(ctx, revision, clientv3.WithCompactPhysical())
	}
	if errors.Is(err, rpctypes.ErrCompacted) {
		return nil
	}
	return err
}

// view is a revision, which any member can serve.
type view struct {
	backend  *backend
	revision int64
}

func (b *backend) View(ctx context.Context, h sharedkv.Host) (head sharedkv.Head, _ sharedkv.Snapshot, err error) {
	y, v := &b.history, &view{backend: b}
	y.mu.Lock()
	y.views[v] = y.floor
	unpublished := time.Since(y.published) > floorLife-compactEvery
	if y.mu.Unlock(); unpublished {
		_, err = b.publish(ctx, h)
	}
	if err == nil {
		head, _, v.revision, err = b.read(ctx, h)
	}
	if err != nil {
		v.Close()
		return head, nil, err
	}
	y.mu.Lock()
	defer y.mu.Unlock()
	y.views[v] = v.revision
	return head, v, nil
}

func (v *view) Scan(ctx context.Context, from, to []byte, limit int) (pairs []kv.Pair, err error) {
	err = v.backend.ring.Try(ctx, func(ctx context.Context, h sharedkv.Host) (err error) {
		if _, pairs, err = v.backend.scan(ctx, h, v.revision, from, to, limit); errors.Is(err, rpctypes.ErrCompacted) {
			return sharedkv.Final(errors.New("the view of the store was compacted away: etcd is near its quota, or compacts by itself (--auto-compaction-retention)"))
		}
		return err
	})
	return pairs, err
}

func (v *view) Close() {
	y := &v.backend.history
	y.mu.Lock()
	defer y.mu.Unlock()
	delete(y.views, v)
}
