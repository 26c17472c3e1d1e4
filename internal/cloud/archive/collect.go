package archive

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/pb"
)

// deleteAtOnce is how many names are gathered before they are deleted.
const deleteAtOnce = 1024

func (a *Archive) delete(ctx context.Context, names []string) error {
	deletes, ctx := errgroup.WithContext(ctx)
	deletes.SetLimit(atOnce)
	for _, name := range names {
		deletes.Go(func() error { return a.bucket.Delete(ctx, name) })
	}
	return deletes.Wait()
}

// DropRun deletes a run's manifest, which comes before the deleting of anything that it uses.
func (a *Archive) DropRun(ctx context.Context, number uint64) error {
	return a.bucket.Delete(ctx, runs.numbered(number))
}

// Collect deletes the pages and data that a dropped run used, and the run after
// it does not. No later run can: each is made from the one before. It costs as
// much as that run did, and may be interrupted and repeated.
func (a *Archive) Collect(ctx context.Context, dropped, next *pb.BucketRun) error {
	var deadPages, deadData []string
	old := &cursor{root: dropped.Root, lenient: true, opened: func(ref *pb.BucketPageRef) {
		deadPages = append(deadPages, pages.name(objectOf(ref.Object)))
		a.cache.drop(ref.Sha256)
	}}
	err := a.diff(ctx, old, &cursor{root: next.Root}, func(c Change) (err error) {
		if c.Key.Kind() == kindUse && c.New == nil {
			deadData = append(deadData, data.name(c.Key.object()))
		}
		if len(deadData) == deleteAtOnce {
			err, deadData = a.delete(ctx, deadData), nil
		}
		return err
	})
	if err == nil {
		err = a.delete(ctx, deadData)
	}
	// Parents go last, so that a repetition still finds what is left.
	slices.Reverse(deadPages)
	for batch := range slices.Chunk(deadPages[:max(len(deadPages)-1, 0)], atOnce) {
		if err == nil {
			err = a.delete(ctx, batch)
		}
	}
	if err != nil || len(deadPages) == 0 {
		return err
	}
	return a.bucket.Delete(ctx, deadPages[len(deadPages)-1])
}

// Sweep deletes what was uploaded for a run but is no part of it: the work of
// attempts that failed.
func (a *Archive) Sweep(ctx context.Context, r *pb.BucketRun) error {
	return a.sweep(ctx, r, r.Number, func(k kind) string { return k.numbered(r.Number) + "/" })
}

// SweepAll deletes all that was uploaded up to a run, and is no part of it. No
// earlier run may be left.
func (a *Archive) SweepAll(ctx context.Context, r *pb.BucketRun) error {
	return a.sweep(ctx, r, 0, func(k kind) string { return k.dir })
}

func (a *Archive) sweep(ctx context.Context, r *pb.BucketRun, from uint64, dir func(kind) string) error {
	live := map[object]bool{}
	if err := a.mark(ctx, node{ref: r.Root}, from, live); err != nil {
		return err
	}
	used := map[kind]func(object) (bool, error){
		pages: func(o object) (bool, error) { return live[o], nil },
		data: func(o object) (bool, error) {
			use, err := a.Get(ctx, r.Root, useKey(o))
			return use != nil, err
		},
	}
	sweeps, ctx := errgroup.WithContext(ctx)
	for k, used := range used {
		sweeps.Go(func() error {
			return a.bucket.List(ctx, dir(k), func(names []string) error {
				var dead []string
				for _, name := range names {
					o, ours := k.parse(name)
					if !ours || o.run > r.Number {
						continue
					}
					if needed, err := used(o); err != nil {
						return err
					} else if !needed {
						dead = append(dead, name)
					}
				}
				return a.delete(ctx, dead)
			})
		})
	}
	return sweeps.Wait()
}

// mark finds the pages of a tree that were written from a run on. A page is never older than its children.
func (a *Archive) mark(ctx context.Context, n node, from uint64, live map[object]bool) error {
	o := objectOf(n.ref.GetObject())
	if o.run < from {
		return nil
	}
	if live[o] = true; n.ref.GetLevel() == 0 {
		return nil
	}
	items, err := a.load(ctx, n)
	for i := 0; err == nil && i < len(items); i++ {
		err = a.mark(ctx, n.child(items, i), from, live)
	}
	return err
}
