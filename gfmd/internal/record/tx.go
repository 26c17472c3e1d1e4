package record

import (
	"context"
	"slices"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

// DB is the store, with transactions that know of inodes.
type DB struct{ *txn.DB }

// Tx is a transaction. Each inode is loaded once, however often it is asked
// for, and the changed ones are stored, and charged to their trees, at the end.
type Tx struct {
	*txn.Tx
	// Now is the time of every change that it makes, in Unix nanoseconds.
	Now    int64
	inodes []*Inode
	// Mirrors says that it copies from a bucket, so that its changes are not journalled.
	Mirrors  bool
	journals []*journal
}

// Run is txn.DB.Run.
func (db DB) Run(ctx context.Context, attempt func(*Tx) error) error {
	return db.DB.Run(ctx, func(raw *txn.Tx) error {
		tx := &Tx{Tx: raw, Now: time.Now().UnixNano()}
		err := attempt(tx)
		for i := 0; err == nil && i < len(tx.inodes); i++ {
			tx.store(tx.inodes[i])
		}
		return err
	})
}

// Each calls visit for every record under prefix, a page at a time.
func (db DB) Each(ctx context.Context, prefix Key, visit func(page []kv.Pair) error) error {
	const pageSize = 256
	for from := prefix; ctx.Err() == nil; {
		page, err := db.Scan(ctx, from, End(prefix), pageSize)
		if err == nil && len(page) > 0 {
			from, err = After(page[len(page)-1].Key), visit(page)
		}
		if err != nil || len(page) < pageSize {
			return err
		}
	}
	return ctx.Err()
}

// Parse decodes a record that a scan returned.
func Parse(pair kv.Pair, m proto.Message) error { return txn.Decode(Key(pair.Key), pair.Value, m) }

// Inode is a record that its transaction may change. Call Changed after.
type Inode struct {
	*pb.InodeRecord
	changed, erased bool
	// What it was charged, and to which tree, when it was loaded.
	charged     usage
	chargedTree id.Ino
	// wasIn is the cloud tree in which it had a name when it was loaded.
	wasIn id.Cloud
	// noted is set once the journal has a key of it.
	noted bool
}

type usage struct{ bytes, files int64 }

func (n *Inode) usage() usage {
	if n.erased || n.Ino() == id.Ino(n.Tree) {
		return usage{}
	}
	return usage{n.Attr.Blocks * sums.BlockSize, 1}
}

// Ino returns the inode's number.
func (n *Inode) Ino() id.Ino { return id.Ino(n.Attr.Ino) }

// Type returns the type bits of the mode.
func (n *Inode) Type() uint32 { return n.Attr.Mode & syscall.S_IFMT }

// IsDir reports whether it is a directory.
func (n *Inode) IsDir() bool { return n.Type() == syscall.S_IFDIR }

// IsRegular reports whether it is a regular file.
func (n *Inode) IsRegular() bool { return n.Type() == syscall.S_IFREG }

// Parent returns the directory of its first name; zero if it has none.
func (n *Inode) Parent() id.Ino {
	if len(n.Parents) == 0 {
		return 0
	}
	return id.Ino(n.Parents[0].Dir)
}

// Changed has the transaction store the inode.
func (n *Inode) Changed() {
	if !n.changed {
		n.changed = true
		n.Attr.Change++
	}
}

// Erase has the transaction delete the inode.
func (n *Inode) Erase() { n.changed, n.erased = true, true }

// Inode loads an inode, or fails with ESTALE.
func (tx *Tx) Inode(ino id.Ino) (*Inode, error) {
	if i := slices.IndexFunc(tx.inodes, func(n *Inode) bool { return n.Ino() == ino }); i >= 0 {
		return tx.inodes[i], nil
	}
	n := &Inode{InodeRecord: new(pb.InodeRecord)}
	if !tx.Get(Under(Inodes, ino), n.InodeRecord) || n.Attr == nil {
		return nil, syscall.ESTALE
	}
	n.charged, n.chargedTree, n.wasIn = n.usage(), id.Ino(n.Tree), n.namedIn()
	tx.inodes = append(tx.inodes, n)
	return n, nil
}

// PeekInode returns the stored inode, or nil, without depending on it.
func (tx *Tx) PeekInode(ino id.Ino) *Inode {
	n := &Inode{InodeRecord: new(pb.InodeRecord)}
	if ino == 0 || !tx.Peek(Under(Inodes, ino), n.InodeRecord) || n.Attr == nil {
		return nil
	}
	return n
}

// Add enters a new inode.
func (tx *Tx) Add(r *pb.InodeRecord) *Inode {
	n := &Inode{InodeRecord: r}
	n.Changed()
	tx.inodes = append(tx.inodes, n)
	return n
}

// ChangesAny reports whether an inode that passes the test has been changed.
func (tx *Tx) ChangesAny(test func(*Inode) bool) bool {
	return slices.ContainsFunc(tx.inodes, func(n *Inode) bool { return n.changed && test(n) })
}

func (tx *Tx) store(n *Inode) {
	if !n.changed {
		return
	}
	if tx.noteInode(n); n.erased {
		tx.Delete(Under(Inodes, n.Ino()))
	} else {
		tx.Put(Under(Inodes, n.Ino()), n.InodeRecord)
	}
	if now, tree := n.usage(), id.Ino(n.Tree); now != n.charged || tree != n.chargedTree {
		tx.Charge(n.chargedTree, -n.charged.bytes, -n.charged.files)
		tx.Charge(tree, now.bytes, now.files)
	}
}

// Chunk returns the chunk at a place, or nil for a hole.
func (tx *Tx) Chunk(at Place) *pb.ChunkRecord {
	c := new(pb.ChunkRecord)
	if !tx.Get(at.Under(Chunks), c) {
		return nil
	}
	return c
}

// Mark queues the work that key stands for, as of now.
func (tx *Tx) Mark(key Key) { tx.Put(key, &pb.MarkRecord{Since: tx.Now}) }

// Path returns one of an inode's paths, for people.
func (tx *Tx) Path(ino id.Ino) []byte {
	const longest = 4096
	var path []byte
	for ino != id.Root {
		n, entry := tx.PeekInode(ino), new(pb.EntryRecord)
		if n == nil || n.Parent() == 0 || !tx.Peek(Under(Listing(n.Parent()), n.Parents[0].Cookie), entry) {
			return append([]byte("(removed)"), path...)
		}
		if len(path) > longest {
			return append([]byte("..."), path...)
		}
		path, ino = slices.Concat([]byte("/"), entry.Name, path), n.Parent()
	}
	if path == nil {
		return []byte("/")
	}
	return path
}
