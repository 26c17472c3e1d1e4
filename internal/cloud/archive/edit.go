package archive

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/pb"
)

// editBytes bounds the edits that are held in memory.
const editBytes = 32 << 20

// Editor makes a run's tree from the one before. It writes new pages only on
// the paths to the keys that change, and counts the uses of data objects.
type Editor struct {
	// Written is how many bytes of pages it has uploaded.
	Written int

	archive *Archive
	run     uint64
	root    *pb.BucketPageRef
	// edits holds nil for a key to delete.
	edits map[Key][]byte
	bytes int
	// inherits allows data objects of earlier runs that the tree does not use yet.
	inherits bool
}

// Edit starts a run's tree from root, which is nil for an empty one.
func (a *Archive) Edit(root *pb.BucketPageRef, run uint64) *Editor {
	return &Editor{archive: a, run: run, root: root, edits: map[Key][]byte{}}
}

// Rebuild starts a run's tree from nothing, for when the one before cannot be
// read. The caller knows that the data which it names has not been collected.
func (a *Archive) Rebuild(run uint64) *Editor {
	e := a.Edit(nil, run)
	e.inherits = true
	return e
}

// Put sets a key, or deletes it if m is nil.
func (e *Editor) Put(ctx context.Context, key Key, m proto.Message) error {
	if !key.valid() {
		return invalid("the key %x cannot be stored", key)
	}
	if e.edits[key] = nil; m != nil {
		e.edits[key] = pb.Marshal(m)
	}
	if e.bytes += len(key) + len(e.edits[key]) + itemOverhead; e.bytes < editBytes {
		return nil
	}
	_, err := e.Finish(ctx)
	return err
}

// Finish returns the new root, once all its pages are in the bucket. If no
// edit has changed anything, that is the old one.
func (e *Editor) Finish(ctx context.Context) (*pb.BucketPageRef, error) {
	if err := e.prefetch(ctx); err != nil {
		return nil, err
	}
	if err := e.countUses(ctx); err != nil {
		return nil, err
	}
	w := &writer{Editor: e}
	w.uploads, w.ctx = errgroup.WithContext(ctx)
	w.uploads.SetLimit(atOnce)
	root, err := w.apply()
	if failure := w.uploads.Wait(); failure != nil {
		return nil, failure
	}
	// A root with one child gives way to it.
	for err == nil && root.GetLevel() > 0 {
		var items []item
		if items, err = e.archive.load(ctx, node{ref: root}); len(items) != 1 {
			break
		}
		root = items[0].Child
	}
	if err != nil {
		return nil, err
	}
	e.root, e.edits, e.bytes = root, map[Key][]byte{}, 0
	return root, nil
}

// prefetch brings the pages that the edits touch into the cache, side by side.
func (e *Editor) prefetch(ctx context.Context) error {
	keys := slices.Sorted(maps.Keys(e.edits))
	loads, ctx := errgroup.WithContext(ctx)
	for part := range slices.Chunk(keys, len(keys)/atOnce+1) {
		loads.Go(func() (err error) {
			for i := 0; err == nil && i < len(part); i++ {
				_, err = e.archive.Get(ctx, e.root, part[i])
			}
			return err
		})
	}
	return loads.Wait()
}

// countUses adds the edits that keep the count of each data object's pieces true.
func (e *Editor) countUses(ctx context.Context) error {
	change := map[object]int64{}
	for _, key := range slices.Sorted(maps.Keys(e.edits)) {
		if key.Kind() != KindChunk {
			continue
		}
		old, err := e.archive.Get(ctx, e.root, key)
		if err = errors.Join(err, tally(change, key, old, -1), tally(change, key, e.edits[key], 1)); err != nil {
			return err
		}
	}
	for o, by := range change {
		if by == 0 {
			continue
		}
		key, use := useKey(o), new(pb.BucketUse)
		old, err := e.archive.Get(ctx, e.root, key)
		if err != nil {
			return err
		}
		// An object that the run before does not use may be collected at any time.
		if proto.Unmarshal(old, use) != nil || int64(use.Pieces)+by < 0 || old == nil && o.run != e.run && !e.inherits {
			return invalid("the uses of %v/%s do not add up", e.archive, data.name(o))
		}
		if e.edits[key] = nil; int64(use.Pieces)+by > 0 {
			e.edits[key] = pb.Marshal(&pb.BucketUse{Pieces: uint64(int64(use.Pieces) + by)})
		}
	}
	return nil
}

func tally(change map[object]int64, key Key, value []byte, by int64) error {
	if value == nil {
		return nil
	}
	c, err := ParseChunk(key, value)
	for _, p := range c.GetPieces() {
		change[objectOf(p.Object)] += by
	}
	return err
}

// writer applies one batch of edits.
type writer struct {
	*Editor
	ctx     context.Context
	uploads *errgroup.Group
}

func (w *writer) apply() (*pb.BucketPageRef, error) {
	items, changed, err := w.rewrite(node{ref: w.root}, slices.Sorted(maps.Keys(w.edits)))
	if err != nil || !changed {
		return w.root, err
	}
	for len(items) > 0 {
		if items = w.store(items); len(items) == 1 {
			return items[0].Child, nil
		}
	}
	return nil, nil
}

// rewrite returns what a page holds after the edits at keys, of whatever size.
func (w *writer) rewrite(n node, keys []Key) (items []item, changed bool, err error) {
	if n.ref != nil {
		if items, err = w.archive.load(w.ctx, n); err != nil {
			return nil, false, err
		}
	}
	if n.ref.GetLevel() == 0 {
		items, changed = w.merge(items, keys)
		return items, changed, nil
	}
	// loose is the content of neighbouring children that have changed.
	var result, loose []item
	for i := range items {
		child, count := n.child(items, i), len(keys)
		if i+1 < len(items) {
			count, _ = slices.BinarySearch(keys, child.limit)
		}
		content, differs := []item(nil), false
		// A small remainder takes its neighbour in, so that pages do not dwindle.
		small := len(loose) > 0 && len(loose) < pageSize && sizeOf(loose...) < pageSize/4
		if count > 0 || small {
			if content, differs, err = w.rewrite(child, keys[:count]); err != nil {
				return nil, false, err
			}
		}
		if keys = keys[count:]; differs || small {
			loose, changed = append(loose, content...), true
		} else {
			result, loose = append(append(result, w.store(loose)...), items[i]), nil
		}
	}
	return append(result, w.store(loose)...), changed, nil
}

func (w *writer) merge(old []item, keys []Key) (items []item, changed bool) {
	for _, key := range keys {
		for len(old) > 0 && keyOf(old[0]) < key {
			items, old = append(items, old[0]), old[1:]
		}
		var before []byte
		if len(old) > 0 && keyOf(old[0]) == key {
			before, old = old[0].Value, old[1:]
		}
		value := w.edits[key]
		if changed = changed || !bytes.Equal(before, value); value != nil {
			items = append(items, &pb.BucketPage_Item{Key: []byte(key), Value: value})
		}
	}
	return append(items, old...), changed
}

// store splits items evenly into pages, starts their uploads, and returns an item for each.
func (w *writer) store(items []item) (parents []item) {
	total := sizeOf(items...)
	each := total/(total/pageSize+1) + 1
	for len(items) > 0 {
		count := 0
		for filled := 0; count < len(items) && filled < each; count++ {
			filled += sizeOf(items[count])
		}
		page := slices.Clone(items[:count])
		sealed := pages.seal(&pb.BucketPage{Items: page})
		ref := &pb.BucketPageRef{Object: newObject(w.run), Sha256: bytes.Clone(trailer(sealed)), Level: height(page[0])}
		w.archive.cache.add(ref.Sha256, page)
		w.uploads.Go(func() error { return w.archive.bucket.Put(w.ctx, pages.name(objectOf(ref.Object)), sealed) })
		w.Written += len(sealed)
		parents, items = append(parents, &pb.BucketPage_Item{Key: page[0].Key, Child: ref}), items[count:]
	}
	return parents
}
