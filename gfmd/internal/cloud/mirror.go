package cloud

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// namesAtOnce is how many names one transaction changes: each may take seven keys.
const namesAtOnce = 16

// mirror makes a read-only tree equal to a run. It may be interrupted and repeated.
type mirror struct {
	*tree
	archive *archive.Archive
	// from is what the tree is known to hold; nil if that could be anything.
	from *pb.BucketPageRef
	to   *pb.BucketRun
	// owned says that this cluster goes on from the run.
	owned bool
}

// apply works in an order that keeps the tree a tree: no name leads nowhere, and
// a directory has left its old place before it comes to the new.
func (m *mirror) apply(ctx context.Context) error {
	m.startProgress(0)
	for _, pass := range []func(context.Context) error{m.inodes, m.removeNames, m.addNames, m.removeInodes} {
		if err := pass(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (m *mirror) diff(ctx context.Context, visit func(archive.Change) error) error {
	return m.archive.Diff(ctx, m.from, m.to.Root, func(c archive.Change) error {
		if c.New != nil && uint64(c.Key.Inode()) >= m.to.NextInode {
			return fmt.Errorf("%w: inode %d is beyond those of its run", archive.ErrInvalid, c.Key.Inode())
		}
		return visit(c)
	})
}

// eachLocal visits the records of one kind that the tree's inodes have, but for its top.
func (m *mirror) eachLocal(ctx context.Context, key func(id.Ino) record.Key, visit func(kv.Pair) error) error {
	end := archive.MaxInode
	if m.owned {
		end = archive.Inode(m.to.NextInode)
	}
	for from := key(m.local(archive.Top + 1)); ; {
		page, err := m.db.Scan(ctx, from, key(m.local(end)), pageSize)
		for i := 0; err == nil && i < len(page); i++ {
			from, err = record.After(page[i].Key), visit(page[i])
		}
		if err != nil || len(page) < pageSize {
			return err
		}
	}
}

// names gathers changes of names into transactions.
type names struct {
	*mirror
	ctx     context.Context
	changes []func(namespace.Mirror) error
}

func (n *names) add(change func(namespace.Mirror) error) error {
	if n.changes = append(n.changes, change); len(n.changes) < namesAtOnce {
		return nil
	}
	return n.flush(nil)
}

func (n *names) flush(earlier error) error {
	changes := n.changes
	if n.changes = nil; earlier != nil {
		return earlier
	}
	return n.commit(changes)
}

// commit halves a batch whose inodes are too large, as with long ACLs. Each change stands alone.
func (n *names) commit(changes []func(namespace.Mirror) error) error {
	err := n.db.Run(n.ctx, func(tx *record.Tx) (err error) {
		tx.Mirrors = true
		for i := 0; err == nil && i < len(changes); i++ {
			err = changes[i](namespace.NewMirror(tx))
		}
		return err
	})
	if half := len(changes) / 2; half > 0 && errors.Is(err, txn.ErrTooLarge) {
		if err = n.commit(changes[:half]); err == nil {
			err = n.commit(changes[half:])
		}
	}
	return err
}

// removeNames leaves a file's name that the run gives to another: replacing it is atomic.
func (m *mirror) removeNames(ctx context.Context) error {
	batch := &names{mirror: m, ctx: ctx}
	remove := func(dir id.Ino, name string, replaced bool) error {
		return batch.add(func(ns namespace.Mirror) error { return ns.Unname(dir, []byte(name), replaced) })
	}
	if m.from != nil {
		return batch.flush(m.diff(ctx, func(c archive.Change) error {
			if c.Key.Kind() != archive.KindEntry || c.Old == nil {
				return nil
			}
			return remove(m.local(c.Key.Inode()), c.Key.Name(), c.New != nil)
		}))
	}
	entries := func(dir id.Ino) record.Key { return record.EntryKey(dir, nil) }
	compare := func(pair kv.Pair) error {
		dir, e := record.Number[id.Ino](pair.Key, 0), new(pb.EntryRecord)
		key := archive.EntryKey(m.inBucket(dir), pair.Key[len(entries(dir)):])
		value, err := m.archive.Get(ctx, m.to.Root, key)
		if err = cmp.Or(err, record.Parse(pair, e)); err != nil {
			return err
		}
		if child, _ := archive.ParseEntry(key, value); child == m.inBucket(id.Ino(e.Ino)) {
			return nil
		}
		return remove(dir, key.Name(), value != nil)
	}
	err := m.db.Each(ctx, entries(m.local(archive.Top)), func(page []kv.Pair) (err error) {
		for i := 0; err == nil && i < len(page); i++ {
			err = compare(page[i])
		}
		return err
	})
	if err == nil {
		err = m.eachLocal(ctx, entries, compare)
	}
	return batch.flush(err)
}

func (m *mirror) addNames(ctx context.Context) error {
	batch := &names{mirror: m, ctx: ctx}
	return batch.flush(m.diff(ctx, func(c archive.Change) error {
		if c.Key.Kind() != archive.KindEntry || c.New == nil {
			return nil
		}
		child, err := archive.ParseEntry(c.Key, c.New)
		if err == nil && uint64(child) >= m.to.NextInode {
			err = fmt.Errorf("%w: the name %q leads beyond the inodes of its run", archive.ErrInvalid, c.Key.Name())
		}
		if err != nil {
			return err
		}
		return batch.add(func(ns namespace.Mirror) error {
			return ns.Name(m.local(c.Key.Inode()), []byte(c.Key.Name()), m.local(child))
		})
	}))
}

func (m *mirror) removeInodes(ctx context.Context) error {
	var gone []id.Ino
	flush := func() error {
		defer func() { gone = nil }()
		return inParallel(ctx, together, gone, m.drop)
	}
	check := func(ino archive.Inode) error {
		n, err := m.wanted(ctx, ino)
		if err != nil || n != nil {
			return err
		}
		if gone = append(gone, m.local(ino)); len(gone) < pageSize {
			return nil
		}
		return flush()
	}
	var err error
	if m.from == nil {
		err = m.eachLocal(ctx, record.InodeKey, func(pair kv.Pair) error { return check(m.inBucket(record.Number[id.Ino](pair.Key, 0))) })
	} else {
		err = m.diff(ctx, func(c archive.Change) error {
			if c.Key.Kind() != archive.KindInode || c.Old == nil {
				return nil
			}
			return check(c.Key.Inode())
		})
	}
	if err != nil {
		return err
	}
	return flush()
}

// wanted returns an inode of the run; nil if the tree is not to have it. One that
// has lost its names matters only to an owner, who has to delete it.
func (m *mirror) wanted(ctx context.Context, ino archive.Inode) (*pb.BucketInode, error) {
	value, err := m.archive.Get(ctx, m.to.Root, archive.InodeKey(ino))
	if err != nil || value == nil {
		return nil, err
	}
	n, err := archive.ParseInode(archive.InodeKey(ino), value)
	if n.GetNlink() == 0 && !m.owned {
		return nil, err
	}
	return n, err
}

// drop leaves the chunks alone: whoever has the file open may go on reading them.
func (m *mirror) drop(ctx context.Context, ino id.Ino) error {
	return m.Layouts.Mirror(ctx, ino, func(tx *record.Tx) error {
		if n, err := tx.Inode(ino); err == nil && ino != m.local(archive.Top) {
			namespace.NewMirror(tx).Drop(n)
		}
		return nil
	})
}
