package sharedkv

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/furrowfs/furrow/internal/kv"
)

const (
	// getsAtOnce is how many round trips for single keys are under way. Keys that
	// are asked for meanwhile share the next.
	getsAtOnce  = 2
	scansAtOnce = 4
	// Calls is how many calls to a Backend a Writer can have under way, beside views.
	Calls = getsAtOnce + scansAtOnce + 2
)

var errBehind = errors.New("it lacks acknowledged commits")

// read makes attempts until one shows this writer's own state: with all of its
// acknowledged commits, and with nothing that could still be lost.
func (w *Writer) read(ctx context.Context, attempt func(context.Context, Host) (Head, error)) error {
	bounded, cancel := w.within(ctx)
	defer cancel()
	var head Head
	least := w.latest.Load().head
	err := w.backend.Ring().Try(bounded, func(ctx context.Context, h Host) (err error) {
		// Whether the store has gone back, or just this host, the next commit finds out.
		if head, err = attempt(ctx, h); err == nil && head.Commit < least.Commit {
			return errBehind
		}
		return err
	})
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if head.Holder != least.Holder {
		w.end(ErrDeposed)
	}
	return w.await(ctx, func(r *renewal) bool { return r.head.Commit >= head.Commit })
}

// get is one caller's key. The rest is set when done is closed.
type get struct {
	key, value []byte
	found      bool
	err        error
	done       chan struct{}
}

// Get implements kv.Store.
func (w *Writer) Get(ctx context.Context, key []byte) ([]byte, bool, error) {
	g := &get{key: bytes.Clone(key), done: make(chan struct{})}
	for queue := w.gets; ; queue = nil {
		select {
		case queue <- g:
		case <-g.done:
			return g.value, g.found, g.err
		case <-w.ctx.Done():
			return nil, false, w.Err()
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
	}
}

// GetAll implements kv.Store.
func (w *Writer) GetAll(ctx context.Context, keys [][]byte) (all []kv.Pair, err error) {
	for some := range slices.Chunk(keys, kv.MaxChanges) {
		pairs, err := w.readMany(ctx, func(ctx context.Context, h Host) (Head, []kv.Pair, error) { return w.backend.Get(ctx, h, some) })
		if err != nil {
			return nil, err
		}
		all = append(all, pairs...)
	}
	return all, nil
}

func (w *Writer) serveGets() {
	for {
		select {
		case first := <-w.gets:
			w.answer(w.gather(first))
		case <-w.ctx.Done():
			return
		}
	}
}

func (w *Writer) gather(first *get) []*get {
	all := []*get{first}
	for len(all) < kv.MaxChanges {
		select {
		case g := <-w.gets:
			all = append(all, g)
		default:
			return all
		}
	}
	return all
}

func (w *Writer) answer(all []*get) {
	keys := make([][]byte, len(all))
	for i, g := range all {
		keys[i] = g.key
	}
	var pairs []kv.Pair
	err := w.read(context.Background(), func(ctx context.Context, h Host) (head Head, err error) {
		head, pairs, err = w.backend.Get(ctx, h, keys)
		return head, err
	})
	for _, g := range all {
		i := slices.IndexFunc(pairs, func(p kv.Pair) bool { return bytes.Equal(p.Key, g.key) })
		if g.err = err; err == nil && i >= 0 {
			g.value, g.found = bytes.Clone(pairs[i].Value), true
		}
		close(g.done)
	}
}

// Scan implements kv.Store.
func (w *Writer) Scan(ctx context.Context, from, to []byte, limit int) ([]kv.Pair, error) {
	if limit <= 0 || bytes.Compare(from, to) >= 0 {
		return nil, nil
	}
	return w.readMany(ctx, func(ctx context.Context, h Host) (Head, []kv.Pair, error) {
		return w.backend.Scan(ctx, h, from, to, limit)
	})
}

// readMany is read for one of the scansAtOnce.
func (w *Writer) readMany(ctx context.Context, attempt func(context.Context, Host) (Head, []kv.Pair, error)) (pairs []kv.Pair, err error) {
	select {
	case w.scans <- struct{}{}:
		defer func() { <-w.scans }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	err = w.read(ctx, func(ctx context.Context, h Host) (head Head, err error) {
		head, pairs, err = attempt(ctx, h)
		return head, err
	})
	if err != nil {
		return nil, err
	}
	return pairs, nil
}

// View implements kv.Store. The view fails once the tenure has ended.
func (w *Writer) View(ctx context.Context) (kv.View, error) {
	v := &view{writer: w}
	err := w.read(ctx, func(ctx context.Context, h Host) (head Head, err error) {
		v.Close()
		head, v.snapshot, err = w.backend.View(ctx, h)
		return head, err
	})
	if err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}

type view struct {
	writer   *Writer
	snapshot Snapshot
}

func (v *view) Get(ctx context.Context, key []byte) ([]byte, bool, error) {
	pairs, err := v.Scan(ctx, key, append(slices.Clip(key), 0), 1)
	if err != nil || len(pairs) == 0 {
		return nil, false, err
	}
	return pairs[0].Value, true, nil
}

func (v *view) Scan(ctx context.Context, from, to []byte, limit int) ([]kv.Pair, error) {
	if limit <= 0 || bytes.Compare(from, to) >= 0 {
		return nil, nil
	}
	bounded, cancel := v.writer.within(ctx)
	defer cancel()
	pairs, err := v.snapshot.Scan(bounded, from, to, limit)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), v.writer.Err(), err)
	}
	return pairs, nil
}

func (v *view) Close() error {
	if v.snapshot != nil {
		v.snapshot.Close()
	}
	return nil
}
