package cloud

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/furrowfs/furrow/internal/cloud/archive"
)

var errUntried = errors.New("none of the old gfsd has joined since the metadata was loaded; if all are lost, use furrow cloud remove, and restore --take-over")

// current makes sure, before a tree first writes to its bucket or relies on it, that
// the bucket has no run that the store has forgotten. A tree that went on from an older
// run would in time collect what only the later ones have, so it is displaced.
func (t *tree) current(ctx context.Context) error {
	if t.seenCurrent.Load() {
		return nil
	}
	if t.Untried(t.record().Owner.GetSince()) {
		return errUntried
	}
	numbers, err := t.archive().Runs(ctx)
	if err != nil {
		return err
	}
	// Read afterwards: a manifest is on record before it is in the bucket.
	r := t.record()
	if known := max(r.Run.GetNumber(), r.Next.GetNumber()); len(numbers) > 0 && slices.Max(numbers) > known {
		return fmt.Errorf("the bucket has run %d, but the metadata ends at run %d; either that is from a backup, or %w", slices.Max(numbers), known, archive.ErrDisplaced)
	}
	t.seenCurrent.Store(true)
	return nil
}
