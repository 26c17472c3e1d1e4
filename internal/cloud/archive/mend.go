package archive

import (
	"context"
	"errors"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/pb"
)

// ErrPageLost means that a page of a run is gone or damaged.
var ErrPageLost = errors.New("a page is lost")

func isLoss(err error) bool {
	return errors.Is(err, bucket.ErrNotFound) || errors.Is(err, bucket.ErrDamaged)
}

// Mend writes the owner's latest manifest again if it is gone or damaged, and reports whether it was.
func (a *Archive) Mend(ctx context.Context, o *pb.BucketOwner, r *pb.BucketRun) (mended bool, err error) {
	found := new(pb.BucketRun)
	loss := a.get(ctx, runs, runs.numbered(r.Number), maxManifest, found, func([]byte) bool { return found.Number == r.Number })
	if !isLoss(loss) {
		return false, loss
	}
	// A new owner may have dropped it.
	if err := a.Owns(ctx, o); err != nil {
		return false, err
	}
	if errors.Is(loss, bucket.ErrDamaged) {
		err = a.bucket.Put(ctx, runs.numbered(r.Number), runs.seal(r))
	} else {
		err = a.create(ctx, runs, r.Number, r, found, found.GetNumber)
	}
	return err == nil, err
}

// Patrol reads so many leaves from a key on, and the pages above them, from the
// bucket and not the cache. It returns the key to go on from; empty after the last leaf.
func (a *Archive) Patrol(ctx context.Context, root *pb.BucketPageRef, from Key, leaves int) (Key, error) {
	fresh := Open(a.bucket, NewCache(maxLevel*maxPage))
	for range leaves {
		leaf := node{ref: root}
		for n := leaf; n.ref != nil; {
			items, err := fresh.load(ctx, n)
			if err != nil {
				return from, err
			}
			leaf, n = n, n.child(items, max(search(items, from), 0))
		}
		if from = leaf.limit; from == "" {
			break
		}
	}
	return from, nil
}
