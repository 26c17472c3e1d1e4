package archive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	maxManifest = 64 << 10
	maxListed   = 1 << 20
	// maxRun bounds the number of a run.
	maxRun = 1 << 40
)

var (
	// ErrDisplaced means that another writer has the prefix.
	ErrDisplaced = errors.New("another cluster or tree has taken the prefix over")
	// ErrNoRun means that a run is not in the bucket.
	ErrNoRun = errors.New("no such run")
)

func (a *Archive) numbers(ctx context.Context, k kind) (numbers []uint64, err error) {
	err = a.bucket.List(ctx, k.dir, func(names []string) error {
		for _, name := range names {
			if n, _ := strconv.ParseUint(strings.TrimPrefix(name, k.dir), 10, 64); n > 0 && n < maxRun && k.numbered(n) == name {
				numbers = append(numbers, n)
			}
		}
		if len(numbers) > maxListed {
			return invalid("%v/%s holds more than %d objects", a, k.dir, maxListed)
		}
		return nil
	})
	slices.Sort(numbers)
	return numbers, err
}

// Owner returns the latest claim on the prefix; nil if there has been none.
func (a *Archive) Owner(ctx context.Context) (*pb.BucketOwner, error) {
	numbers, err := a.numbers(ctx, owners)
	if err != nil || len(numbers) == 0 {
		return nil, err
	}
	o, number := new(pb.BucketOwner), slices.Max(numbers)
	return o, a.get(ctx, owners, owners.numbered(number), maxManifest, o, func([]byte) bool { return o.Number == number })
}

// Claim makes o the owner, unless another claim has its number. It may be repeated.
func (a *Archive) Claim(ctx context.Context, o *pb.BucketOwner) error {
	found := new(pb.BucketOwner)
	return a.create(ctx, owners, o.Number, o, found, found.GetNumber)
}

// create writes a numbered object once. Finding the very same one there is success.
func (a *Archive) create(ctx context.Context, k kind, number uint64, m, found proto.Message, foundNumber func() uint64) error {
	err := a.bucket.Create(ctx, k.numbered(number), k.seal(m))
	if !errors.Is(err, bucket.ErrExists) {
		return err
	}
	if err = a.get(ctx, k, k.numbered(number), maxManifest, found, func([]byte) bool { return foundNumber() == number }); err == nil && !proto.Equal(m, found) {
		return ErrDisplaced
	}
	return err
}

// Owns returns ErrDisplaced if a claim has followed o. Claims are never deleted,
// so a writer that has slept for any time still finds out.
func (a *Archive) Owns(ctx context.Context, o *pb.BucketOwner) error {
	numbers, err := a.numbers(ctx, owners)
	switch {
	case err != nil:
		return err
	case !slices.Contains(numbers, o.Number):
		return fmt.Errorf("%v/%s is gone: has the prefix been emptied?", a, owners.numbered(o.Number))
	case slices.Max(numbers) > o.Number:
		return ErrDisplaced
	}
	return nil
}

// Runs returns the numbers of the runs in the bucket, oldest first.
func (a *Archive) Runs(ctx context.Context) ([]uint64, error) { return a.numbers(ctx, runs) }

// Run returns a run's manifest; for number zero, the latest.
func (a *Archive) Run(ctx context.Context, number uint64) (*pb.BucketRun, error) {
	if number == 0 {
		numbers, err := a.Runs(ctx)
		if err != nil {
			return nil, err
		}
		if len(numbers) == 0 {
			return nil, fmt.Errorf("%w: %v holds none", ErrNoRun, a)
		}
		number = slices.Max(numbers)
	}
	r := new(pb.BucketRun)
	switch err := a.get(ctx, runs, runs.numbered(number), maxManifest, r, func([]byte) bool { return r.Number == number }); {
	case errors.Is(err, bucket.ErrNotFound):
		return nil, fmt.Errorf("%w: %v has no run %d", ErrNoRun, a, number)
	case err != nil:
		return nil, err
	case r.Root == nil || r.Root.Level > maxLevel || r.NextInode <= uint64(Top) || r.NextInode > uint64(MaxInode):
		return nil, invalid("run %d of %v has no root, or impossible numbers", number, a)
	}
	return r, nil
}

// Commit writes a run's manifest, for the prefix's owner. It may be repeated with
// the same manifest. Only one writer can have a number, which orders a late
// write against a takeover.
func (a *Archive) Commit(ctx context.Context, o *pb.BucketOwner, r *pb.BucketRun) error {
	numbers, err := a.Runs(ctx)
	if err == nil {
		err = a.Owns(ctx, o)
	}
	switch {
	case err != nil:
		return err
	case len(numbers) > 0 && slices.Max(numbers) > r.Number:
		return ErrDisplaced // by a copy of this cluster: it was started from a backup
	case r.Number > 1 && !slices.Contains(numbers, r.Number-1):
		return fmt.Errorf("%v/%s is gone: has something else deleted it?", a, runs.numbered(r.Number-1))
	}
	found := new(pb.BucketRun)
	return a.create(ctx, runs, r.Number, r, found, found.GetNumber)
}

// SameRoot reports whether two trees are one.
func SameRoot(a, b *pb.BucketPageRef) bool {
	return objectOf(a.GetObject()) == objectOf(b.GetObject()) && bytes.Equal(a.GetSha256(), b.GetSha256())
}
