package archive

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/pb"
)

// Change is a key whose value differs between two trees. A value is nil where it is absent.
type Change struct {
	Key      Key
	Old, New []byte
}

// Diff visits, in order, the inodes, entries and chunks that differ between two
// trees. It reads only the pages that they do not share. A nil root is an empty tree.
func (a *Archive) Diff(ctx context.Context, from, to *pb.BucketPageRef, visit func(Change) error) error {
	return a.diff(ctx, &cursor{root: from}, &cursor{root: to}, func(c Change) error {
		if c.Key.Kind() == kindUse {
			return nil
		}
		return visit(c)
	})
}

// step is a page that is yet to be opened, or else a key, in first, with its value.
type step struct {
	node
	value []byte
}

// height orders steps that begin with the same key.
func (s step) height() int {
	if s.ref == nil {
		return -1
	}
	return int(s.ref.Level)
}

// cursor is what is left of a tree, in order from the end of the slice.
type cursor struct {
	root  *pb.BucketPageRef
	steps []step
	// opened, if set, hears of each page that is read.
	opened func(*pb.BucketPageRef)
	// lenient takes a page that is gone for an empty one.
	lenient bool
	// ahead counts down the pages that have been fetched ahead.
	ahead int
}

func (c *cursor) top() step { return c.steps[len(c.steps)-1] }

func (c *cursor) pop() step {
	s := c.top()
	c.steps = c.steps[:len(c.steps)-1]
	return s
}

func (a *Archive) open(ctx context.Context, c *cursor) error {
	n := c.pop().node
	items, err := a.load(ctx, n)
	if c.lenient && errors.Is(err, bucket.ErrNotFound) {
		return nil
	}
	if err == nil && c.opened != nil {
		c.opened(n.ref)
	}
	for i := range slices.Backward(items) {
		c.steps = append(c.steps, step{n.child(items, i), items[i].Value})
	}
	return err
}

// fetchAhead loads the next pages side by side, once it is certain that all are needed.
func (a *Archive) fetchAhead(ctx context.Context, c *cursor) {
	if c.ahead--; c.ahead > 0 {
		return
	}
	var loads sync.WaitGroup
	for _, s := range c.steps[max(len(c.steps)-atOnce, 0):] {
		if s.ref != nil {
			loads.Go(func() { _, _ = a.load(ctx, s.node) }) // a failure shows when it is opened
		}
	}
	loads.Wait()
	c.ahead = atOnce
}

// diff opens exactly the pages that are in one tree only. A page begins with the
// key that its parent says, so one that both have comes to the top of both at once.
func (a *Archive) diff(ctx context.Context, old, now *cursor, visit func(Change) error) (err error) {
	for _, c := range []*cursor{old, now} {
		if c.root != nil {
			c.steps = []step{{node: node{ref: c.root}}}
		}
	}
	// A root has no parent to say so, and may be a page inside the other tree.
	if old.root != nil && now.root != nil && !SameRoot(old.root, now.root) {
		if err := errors.Join(a.findFirst(ctx, old), a.findFirst(ctx, now)); err != nil {
			return err
		}
	}
	for err == nil && len(old.steps)+len(now.steps) > 0 {
		first := earlier(old, now)
		switch {
		case first == nil && old.top().ref == nil:
			if was, is := old.pop(), now.pop(); !bytes.Equal(was.value, is.value) {
				err = visit(Change{was.first, was.value, is.value})
			}
		case first == nil && SameRoot(old.top().ref, now.top().ref):
			old.pop()
			now.pop()
		case first == nil:
			err = errors.Join(a.open(ctx, old), a.open(ctx, now))
		case first.top().ref != nil:
			if len(old.steps) == 0 || len(now.steps) == 0 {
				a.fetchAhead(ctx, first)
			}
			err = a.open(ctx, first)
		case first == old:
			s := old.pop()
			err = visit(Change{Key: s.first, Old: s.value})
		default:
			s := now.pop()
			err = visit(Change{Key: s.first, New: s.value})
		}
	}
	return err
}

func (a *Archive) findFirst(ctx context.Context, c *cursor) error {
	items, err := a.load(ctx, c.top().node)
	switch {
	case err == nil:
		c.steps[0].first = keyOf(items[0])
	case c.lenient && errors.Is(err, bucket.ErrNotFound):
		c.steps, err = nil, nil
	}
	return err
}

// earlier returns the cursor whose top comes first; nil if they are level.
func earlier(a, b *cursor) *cursor {
	switch {
	case len(a.steps) == 0:
		return b
	case len(b.steps) == 0:
		return a
	}
	switch x, y := a.top(), b.top(); {
	case x.first < y.first, x.first == y.first && x.height() > y.height():
		return a
	case x.first > y.first, x.height() < y.height():
		return b
	}
	return nil
}
