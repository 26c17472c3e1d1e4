// Package record is the layout of gfmd's store: which record lies under which
// key, and the bookkeeping that goes with every change to an inode.
// docs/formats.md lists the keys.
package record

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// Format is the version of this layout.
const Format = 1

// CheckFormat refuses a store of another version.
func CheckFormat(format *pb.FormatRecord) error {
	if format.Version != Format {
		return fmt.Errorf("the metadata store has format version %d; this build reads version %d", format.Version, Format)
	}
	return nil
}

// Key is a key of the store: a letter for the kind, then big-endian numbers.
type Key = txn.Key

// Single records.
const (
	FormatKey  Key = "#format"
	ClusterKey Key = "#cluster"
	InodesKey  Key = "#inodes"
	ScrubKey   Key = "#scrub"
	// AttachedKey counts the trees that have been attached.
	AttachedKey Key = "#attached"
	// FreedKey has a pb.CounterRecord that is above every inode which was freed in a later
	// run than it was made in. A file that a restored store has lost since is thus below it.
	FreedKey Key = "#freed"
	// LoadingKey is there while a dump is being loaded, and LoadedKey from then until a gfsd has joined.
	LoadingKey Key = "#loading"
	LoadedKey  Key = "#loaded"
)

// ErrHalfLoaded is for a store that has LoadingKey.
var ErrHalfLoaded = errors.New("the metadata store holds part of a dump, whose loading did not finish; run furrow meta load again")

// The prefixes of the other kinds.
const (
	Credentials Key = "a"
	Chunks      Key = "c"
	cookies     Key = "d"
	entries     Key = "e"
	Garbage     Key = "g"
	Runs        Key = "h"
	Inodes      Key = "i"
	Kept        Key = "k"
	Leases      Key = "l"
	Orphans     Key = "o"
	parents     Key = "p"
	Trees       Key = "q"
	AllResults  Key = "r"
	Servers     Key = "s"
	Cuts        Key = "t"
	Unsealed    Key = "u"
	xattrs      Key = "x"
)

// The prefixes of the kinds that cloud trees have.
const (
	Adopting Key = "A"
	Clouds   Key = "C"
	Cold     Key = "H"
	Journals Key = "J"
	Changes  Key = "K"
	CloudLog Key = "L"
	Recalls  Key = "R"
	Copies   Key = "U"
)

// Under returns the key that is prefix followed by n.
func Under[N ~uint64 | ~uint32](prefix Key, n N) Key {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], uint64(n))
	return prefix + Key(b[:])
}

// Number returns the ith number of a key.
func Number[N ~uint64 | ~uint32](key []byte, i int) N {
	return N(binary.BigEndian.Uint64(key[1+8*i:]))
}

// End returns the first key after all that start with prefix.
func End(prefix Key) Key { return Key(kv.PrefixEnd([]byte(prefix))) }

// After returns the first key after key.
func After(key []byte) Key { return Key(key) + "\x00" }

// Cookie is an entry's place in the order of its directory, for as long as the
// entry exists. Cookies 1 and 2 are those of "." and "..".
type Cookie uint64

// Place is where in which file a chunk is.
type Place struct {
	Ino   id.Ino
	Index id.Index
}

// PlaceOf parses a key of Chunks or Unsealed.
func PlaceOf(key []byte) Place { return Place{Number[id.Ino](key, 0), Number[id.Index](key, 1)} }

// Under returns the place's key in Chunks or Unsealed.
func (p Place) Under(prefix Key) Key { return Under(Under(prefix, p.Ino), p.Index) }

// InodeKey is that of a pb.InodeRecord.
func InodeKey(ino id.Ino) Key { return Under(Inodes, ino) }

// EntryKey is that of a pb.EntryRecord, by name.
func EntryKey(dir id.Ino, name []byte) Key { return Under(entries, dir) + Key(name) }

// Listing is the prefix of a directory's pb.EntryRecords, by cookie.
func Listing(dir id.Ino) Key { return Under(cookies, dir) }

// XattrsKey is that of a pb.XattrsRecord.
func XattrsKey(ino id.Ino) Key { return Under(xattrs, ino) }

// GarbageKey is that of a copy that its server is yet to delete.
func GarbageKey(server id.Server, chunk id.Chunk) Key { return Under(Garbage, server) + Key(chunk[:]) }

// Results is the prefix of a client's pb.ResultRecords, by slot.
func Results(client id.Client) Key { return Under(AllResults, client) }
