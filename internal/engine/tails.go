package engine

import (
	"context"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// cutTries is how often gfmd is asked to cut a tail. Every write waits for that, so
// one that cannot be cut in the callers' time must not be tried for ever.
const cutTries = 2

// noteTail remembers that a failed write may have left bytes past the end of a chunk.
// The caller holds mu.
func (n *node) noteTail(index id.Index) {
	if n.tails == nil {
		n.tails = map[id.Index]int{}
	}
	n.tails[index] = cutTries
}

// dueTails returns those that can be cut now.
func (n *node) dueTails() (indexes []uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.tails) == 0 || !n.isWritten() {
		return nil
	}
	for index := range n.tails {
		indexes = append(indexes, uint64(index))
	}
	return indexes
}

// cutTails has gfmd cut off what failed writes have left, before the file can grow
// over it. That takes a call of its own, as no extent can be repeated after it.
// The caller holds order, and has published.
func (n *node) cutTails(ctx context.Context) error {
	for due := n.dueTails(); len(due) > 0; {
		batch := due[:min(len(due), extentsAtOnce)]
		if err := n.cutSome(ctx, batch); err != nil {
			return err
		}
		due = due[len(batch):]
	}
	return nil
}

func (n *node) cutSome(ctx context.Context, indexes []uint64) error {
	if err := ctx.Err(); err != nil {
		return err // it is no try
	}
	if err := n.fetching.lock(ctx); err != nil {
		return err
	}
	defer n.fetching.unlock()
	reply, err := n.send(ctx, &pb.PublishRequest{CutTails: indexes})
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, sent := range indexes {
		index := id.Index(sent)
		if n.tails[index]--; n.tails[index] <= 0 || err == nil && !reply.TailsLeft {
			delete(n.tails, index)
		}
	}
	clear(n.layouts) // a call that failed may still have been made, or be under way
	return err
}
