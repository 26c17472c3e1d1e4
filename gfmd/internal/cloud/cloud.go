// Package cloud keeps directory trees in S3 buckets: it makes a run in each
// window, releases cold chunks, and reads trees back from a bucket. File data
// goes between the gfsd and the bucket; only manifests pass through here.
//
// All that a tree needs to go on is in the store, so the next gfmd takes up where
// this one stops.
package cloud

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfmd/internal/fleet"
	"github.com/furrowfs/furrow/gfmd/internal/layout"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	pageCacheBytes = 128 << 20
	// together is how many transactions run at once, so that they share syncs.
	together = 32
)

// Options configures a Service.
type Options struct {
	Layouts *layout.Service
	Numbers *record.Numbers
	Cluster []byte
	// ReleaseAbove is the percentage of a gfsd's space from which chunks are released.
	ReleaseAbove int
	// Untried reports whether the store was loaded from a dump after a time, and none of
	// the old gfsd has joined it. The old cluster may then still use its prefixes.
	Untried func(since int64) bool
}

// Service is all cloud trees.
type Service struct {
	Options
	db     record.DB
	fleet  *fleet.Fleet
	timers timing.Cluster
	log    *slog.Logger
	pages  *archive.Cache
	hunger hunger
	// loaded holds the trees that were on record, for Run to start.
	loaded []*tree
	// adding is held to add or remove a tree.
	adding sync.Mutex

	// ctx ends with the service. Work that outlasts its call runs under it.
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	trees    map[id.Cloud]*tree
	releases map[record.Place]*release
}

// Load reads the trees on record. Nothing is done for them before Run.
func Load(ctx context.Context, o Options) (*Service, error) {
	s := &Service{
		Options: o, db: o.Layouts.DB, fleet: o.Layouts.Fleet, timers: o.Layouts.Timers, log: o.Layouts.Log,
		pages: archive.NewCache(pageCacheBytes), trees: map[id.Cloud]*tree{}, releases: map[record.Place]*release{},
	}
	s.hunger.pangs = make(chan struct{}, 1)
	s.ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	return s, s.db.Each(ctx, record.Clouds, func(page []kv.Pair) error {
		for _, pair := range page {
			r := new(pb.CloudRecord)
			if err := record.Parse(pair, r); err != nil {
				return err
			}
			s.loaded = append(s.loaded, s.enter(record.Number[id.Cloud](pair.Key, 0), r))
		}
		return nil
	})
}

// Run looks after the trees until ctx ends.
func (s *Service) Run(ctx context.Context) {
	for _, t := range s.loaded {
		s.spawn(t.work)
	}
	s.watchSpace(ctx)
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
	bucket.CloseIdle()
}

// spawn reports whether it has started work, which it does unless the service has stopped.
func (s *Service) spawn(work func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.running.Go(work)
	return true
}

func (s *Service) enter(cloud id.Cloud, r *pb.CloudRecord) *tree {
	t := newTree(s, cloud, r)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trees[cloud] = t
	s.fleet.SetClouds(true)
	return t
}

func (s *Service) leave(t *tree) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.trees, t.id)
	s.fleet.SetClouds(len(s.trees) > 0)
}

func (s *Service) all() []*tree {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.trees), func(a, b *tree) int { return cmp.Compare(a.id, b.id) })
}

func (s *Service) tree(cloud id.Cloud) *tree {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.trees[cloud]
}

var errNoTree = fault.New(syscall.ENOENT, "it is in no cloud tree; furrow cloud add ties a directory to a bucket")

// treeOf returns the tree that holds an inode.
func (s *Service) treeOf(ctx context.Context, ino id.Ino) (t *tree, err error) {
	err = s.db.Run(ctx, func(tx *record.Tx) error {
		n, err := tx.Inode(ino)
		if err != nil {
			return err
		}
		if t = s.tree(id.Cloud(n.Attr.Cloud)); t == nil {
			return errNoTree
		}
		return nil
	})
	return t, err
}

func (s *Service) path(ctx context.Context, ino id.Ino) (path []byte) {
	_ = s.db.Run(ctx, func(tx *record.Tx) error { path = tx.Path(ino); return nil }) // it is for a message
	return path
}

// inParallel does all items, at most limit at once, and stops at the first failure.
func inParallel[T any](ctx context.Context, limit int, items []T, do func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(limit)
	for _, item := range items {
		group.Go(func() error { return do(ctx, item) })
	}
	return group.Wait()
}

// purge deletes all records under a prefix.
func (s *Service) purge(ctx context.Context, prefix record.Key) error {
	return s.inBatches(ctx, prefix, kv.MaxChanges, func(tx *record.Tx, key []byte) { tx.Delete(record.Key(key)) })
}

// inBatches calls change for each key under prefix, for so many in one transaction.
func (s *Service) inBatches(ctx context.Context, prefix record.Key, atOnce int, change func(tx *record.Tx, key []byte)) error {
	return s.db.Each(ctx, prefix, func(page []kv.Pair) error {
		return inParallel(ctx, together, slices.Collect(slices.Chunk(page, atOnce)), func(ctx context.Context, pairs []kv.Pair) error {
			return s.db.Run(ctx, func(tx *record.Tx) error {
				for _, pair := range pairs {
					change(tx, pair.Key)
				}
				return nil
			})
		})
	})
}
