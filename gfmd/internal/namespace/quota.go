package namespace

import (
	"cmp"
	"context"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// maxNesting bounds the quota trees around one inode.
const maxNesting = 16

// Quota applies the limits that q has, if any, and describes the inode's tree.
// A directory that gets its first limit becomes the top of a tree, whose
// existing content Count then takes in.
func (o *Op) Quota(q *pb.QuotaRequest) (*pb.QuotaReply, error) {
	n, err := o.named(q.Ino)
	if err == nil && (q.Bytes != nil || q.Files != nil) {
		err = o.setQuota(n, q)
	}
	if err != nil {
		return nil, err
	}
	if t := o.Tree(id.Ino(n.Tree)); t != nil {
		return &pb.QuotaReply{Path: o.Path(id.Ino(n.Tree)), Limit: t.Limit, Used: t.Used, Counting: t.Counting}, nil
	}
	return &pb.QuotaReply{}, nil
}

func (o *Op) setQuota(dir *record.Inode, q *pb.QuotaRequest) error {
	switch {
	case !dir.IsDir():
		return syscall.ENOTDIR
	case dir.Attr.Nlink == 0:
		return syscall.ENOENT
	case q.GetBytes() < 0 || q.GetFiles() < 0:
		return fault.New(syscall.EINVAL, "a limit cannot be negative")
	}
	key, t := record.Under(record.Trees, dir.Ino()), new(pb.TreeRecord)
	if !o.Get(key, t) {
		if q.GetBytes() == 0 && q.GetFiles() == 0 {
			return nil
		}
		// The tree around must be the true one, not one that is yet to be replaced.
		depth := 0
		for above := o.PeekInode(dir.Parent()); above != nil; above = o.PeekInode(above.Parent()) {
			if outer := o.Tree(above.Ino()); outer != nil {
				if depth++; outer.Counting {
					return fault.Of(fault.Again, "a quota above is still counting its files")
				}
			}
		}
		if depth >= maxNesting {
			return fault.New(syscall.EINVAL, "quotas nest at most %d deep", maxNesting)
		}
		t = &pb.TreeRecord{Parent: dir.Tree, Counting: dir.Entries > 0}
		dir.Tree = dir.Attr.Ino
		dir.Changed()
	}
	t.Limit = &pb.Usage{Bytes: t.Limit.GetBytes(), Files: t.Limit.GetFiles()}
	if q.Bytes != nil {
		t.Limit.Bytes = *q.Bytes
	}
	if q.Files != nil {
		t.Limit.Files = *q.Files
	}
	o.Put(key, t)
	return nil
}

// dissolve ends the tree of a directory that is being removed. What is still
// charged to it belongs to files that are open but have no name.
func (o *Op) dissolve(dir *record.Inode) {
	if t := o.Tree(dir.Ino()); t != nil {
		o.Charge(id.Ino(t.Parent), -t.Used.GetBytes(), -t.Used.GetFiles())
		o.Delete(record.Under(record.Trees, dir.Ino()))
	}
	dir.Tree = 0
}

// followNames moves a file that has lost its last name in its tree to that of another
// name, or to none. Links that are older than a quota can lie on both sides of its border.
func (o *Op) followNames(n *record.Inode) {
	var other uint64
	stays := o.AnyParent(n, func(p *pb.Parent) bool {
		dir, err := o.Inode(id.Ino(p.Dir))
		if err == nil {
			other = cmp.Or(other, dir.Tree)
		}
		return err == nil && dir.Tree == n.Tree
	})
	if !stays {
		n.Tree = other
	}
}

// Count takes the existing content into every tree that is new. It may be
// interrupted and run again.
func Count(ctx context.Context, db record.DB) error {
	return db.Each(ctx, record.Trees, func(page []kv.Pair) error {
		for _, pair := range page {
			t := new(pb.TreeRecord)
			if err := record.Parse(pair, t); err != nil {
				return err
			}
			if t.Counting {
				if err := count(ctx, db, record.Number[id.Ino](pair.Key, 0)); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// count walks until a walk finds nothing to do: a rename can carry an inode
// that is not yet counted to where a walk has already been.
func count(ctx context.Context, db record.DB, top id.Ino) error {
	for again := true; again; {
		c := &counter{db: db, top: top}
		if err := c.walk(ctx, top); err != nil {
			return err
		}
		again = c.found
	}
	return db.Run(ctx, func(tx *record.Tx) error {
		if t := tx.Tree(top); t != nil {
			t.Counting = false
			tx.Put(record.Under(record.Trees, top), t)
		}
		return nil
	})
}

type counter struct {
	db    record.DB
	top   id.Ino
	found bool
}

func (c *counter) walk(ctx context.Context, dir id.Ino) error {
	return c.db.Each(ctx, record.Listing(dir), func(page []kv.Pair) error {
		// In parallel, so that the page shares a few syncs of the store.
		var group errgroup.Group
		group.SetLimit(32)
		adopted, below := make([]bool, len(page)), make([]id.Ino, len(page))
		for i, pair := range page {
			group.Go(func() error {
				entry := new(pb.EntryRecord)
				if err := record.Parse(pair, entry); err != nil {
					return err
				}
				return c.db.Run(ctx, func(tx *record.Tx) error {
					adopted[i], below[i] = c.adopt(tx, id.Ino(entry.Ino))
					return nil
				})
			})
		}
		err := group.Wait()
		for i := 0; err == nil && i < len(page); i++ {
			if c.found = c.found || adopted[i]; below[i] != 0 {
				err = c.walk(ctx, below[i])
			}
		}
		return err
	})
}

// adopt moves one inode into the tree, and returns the directory to walk next, if any.
func (c *counter) adopt(tx *record.Tx, ino id.Ino) (adopted bool, below id.Ino) {
	n, err := tx.Inode(ino)
	if err != nil || n.Attr.Nlink == 0 {
		return false, 0
	}
	if id.Ino(n.Tree) == ino {
		if inner := tx.Tree(ino); inner != nil {
			if adopted = id.Ino(inner.Parent) != c.top; adopted {
				tx.Charge(id.Ino(inner.Parent), -inner.Used.GetBytes(), -inner.Used.GetFiles())
				tx.Charge(c.top, inner.Used.GetBytes(), inner.Used.GetFiles())
				inner.Parent = uint64(c.top)
				tx.Put(record.Under(record.Trees, ino), inner)
			}
		}
		return adopted, 0
	}
	if adopted = id.Ino(n.Tree) != c.top; adopted {
		n.Tree = uint64(c.top)
		n.Changed()
	}
	if n.IsDir() {
		below = ino
	}
	return adopted, below
}
