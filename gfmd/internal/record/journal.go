package record

import (
	"encoding/binary"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// The journal of a cloud tree is a set of keys, one for each record that has
// changed, committed with the change. A key is the tree, an epoch, an inode, a
// Subject and what more that needs. A run starts a new epoch, and clears the old
// one once it is in the bucket.

// Subject is what has changed about an inode.
type Subject byte

// The subjects, in the order of their keys.
const (
	// Whole is an inode that is new to the tree, with all its entries or chunks.
	Whole Subject = iota
	Attributes
	// Entry is followed by the name, and Content by the chunk's index.
	Entry
	Content
)

// Epoch returns the prefix of one epoch of a tree's journal.
func Epoch(cloud id.Cloud, epoch uint64) Key { return Under(Under(Changes, cloud), epoch) }

// journal is a tree's record as a transaction has it; nil once the tree is removed.
type journal struct {
	cloud id.Cloud
	*pb.JournalRecord
}

// Journal returns the state of n's cloud tree; nil if it is in none.
func (tx *Tx) Journal(n *Inode) *pb.JournalRecord {
	cloud := id.Cloud(n.Attr.Cloud)
	if cloud == 0 {
		return nil
	}
	for _, j := range tx.journals {
		if j.cloud == cloud {
			return j.JournalRecord
		}
	}
	j := &journal{cloud, new(pb.JournalRecord)}
	if !tx.Get(Under(Journals, cloud), j.JournalRecord) {
		j.JournalRecord = nil
	}
	tx.journals = append(tx.journals, j)
	return j.JournalRecord
}

// Cloud returns n's cloud tree, or zero.
func (tx *Tx) Cloud(n *Inode) id.Cloud {
	if tx.Journal(n) == nil {
		return 0
	}
	return id.Cloud(n.Attr.Cloud)
}

// ChangesReadOnly reports whether an inode of a read-only tree has been changed.
func (tx *Tx) ChangesReadOnly() bool {
	return tx.ChangesAny(func(n *Inode) bool { return tx.Journal(n).GetReadOnly() })
}

// Enter puts an existing inode in a tree. What a directory holds is queued to follow.
func (tx *Tx) Enter(n *Inode, cloud id.Cloud) {
	n.Attr.Cloud = uint64(cloud)
	if n.Changed(); n.Entries > 0 {
		tx.Put(Under(Under(Adopting, cloud), n.Ino()), &pb.Empty{})
	}
}

// Adopt puts n in the tree of its directory, if it is in none yet. A rename
// can thus not carry it past the walk that takes a new tree in.
func (tx *Tx) Adopt(n, dir *Inode) {
	if cloud := tx.Cloud(dir); cloud != 0 && tx.Cloud(n) == 0 {
		tx.Enter(n, cloud)
	}
}

func (n *Inode) namedIn() id.Cloud {
	if n.Attr.Nlink == 0 {
		return 0
	}
	return id.Cloud(n.Attr.Cloud)
}

func (n *Inode) isNewToTree() bool { return n.namedIn() != 0 && n.namedIn() != n.wasIn }

func (tx *Tx) noteInode(n *Inode) {
	if n.isNewToTree() {
		tx.note(n, Whole, "")
	} else if !n.noted && !tx.isWhole(n) {
		tx.note(n, Attributes, "")
	}
}

// isWhole reports whether the current epoch is known to have n as Whole, which
// covers all that is added to it or overwritten.
func (tx *Tx) isWhole(n *Inode) bool {
	j := tx.Journal(n)
	return j != nil && j.Since != 0 && tx.Cached(changeKey(n, j, Whole))
}

// NoteWrite journals that a chunk of n has been written to.
func (tx *Tx) NoteWrite(n *Inode, index id.Index) {
	if !tx.isWhole(n) {
		tx.noteContent(n, index)
	}
}

// NoteEntry journals that a name in dir has changed.
func (tx *Tx) NoteEntry(dir *Inode, name []byte) {
	if dir.Attr.Cloud != 0 {
		tx.note(dir, Entry, Key(name))
	}
}

// NoteChunk journals that a chunk of n has changed, or may have.
func (tx *Tx) NoteChunk(n *Inode, index id.Index) {
	if !tx.isWhole(n) || tx.Chunk(Place{n.Ino(), index}) == nil {
		tx.noteContent(n, index)
	}
}

func (tx *Tx) noteContent(n *Inode, index id.Index) {
	if n.Attr.Cloud != 0 && !n.isNewToTree() {
		tx.note(n, Content, Under("", index))
	}
}

func (tx *Tx) note(n *Inode, subject Subject, detail Key) {
	j := tx.Journal(n)
	if j == nil || j.ReadOnly || tx.Mirrors {
		return
	}
	cloud := id.Cloud(n.Attr.Cloud)
	if j.Since == 0 {
		j.Since = tx.Now
		tx.Put(Under(Journals, cloud), j)
	}
	// Any key of an inode has a run look at its attributes.
	n.noted = true
	if key := changeKey(n, j, subject) + detail; !tx.Cached(key) {
		tx.Put(key, &pb.Empty{})
	}
}

func changeKey(n *Inode, j *pb.JournalRecord, subject Subject) Key {
	key := append(make([]byte, 0, 32), Changes...)
	for _, number := range [...]uint64{n.Attr.Cloud, j.Epoch, n.Attr.Ino} {
		key = binary.BigEndian.AppendUint64(key, number)
	}
	return Key(append(key, byte(subject)))
}
