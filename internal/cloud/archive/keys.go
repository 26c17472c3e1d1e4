package archive

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/sums"
)

// Inode is an inode's number in the bucket.
type Inode uint64

const (
	// Top is the tree's top directory.
	Top Inode = 1
	// MaxInode is above all inode numbers.
	MaxInode Inode = 1 << 48

	maxName       = 255
	maxTarget     = 4095
	maxXattrValue = 64 << 10
	// maxXattrBytes is what gfmd allows, with room for the two ACLs.
	maxXattrBytes = 256<<10 + 2*(maxXattrValue+maxName)
	maxFileSize   = 1 << 62
)

// Key is a key of a run's tree: an inode number, a Kind, and what more that needs.
type Key string

// Kind says which message a key has as its value.
type Kind byte

// The kinds, in the order of their keys.
const (
	// KindInode has a pb.BucketInode.
	KindInode Kind = iota
	// KindEntry is followed by a name, and has a pb.BucketEntry.
	KindEntry
	// KindChunk is followed by an index, and has a pb.BucketChunk.
	KindChunk
	// kindUse is followed by a data object, and has a pb.BucketUse. Its inode is uses.
	kindUse
)

const (
	prefixSize = 9
	uses       = ^Inode(0)
)

// Prefix returns what the keys of one kind of an inode begin with.
func Prefix(ino Inode, kind Kind) Key {
	return Key(append(binary.BigEndian.AppendUint64(nil, uint64(ino)), byte(kind)))
}

// InodeKey is that of an inode's attributes.
func InodeKey(ino Inode) Key { return Prefix(ino, KindInode) }

// EntryKey is that of a name in a directory.
func EntryKey(dir Inode, name []byte) Key { return Prefix(dir, KindEntry) + Key(name) }

// ChunkKey is that of a chunk of a file.
func ChunkKey(ino Inode, index id.Index) Key {
	return Key(binary.BigEndian.AppendUint64([]byte(Prefix(ino, KindChunk)), uint64(index)))
}

func useKey(o object) Key {
	return Key(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte(Prefix(uses, kindUse)), o.run), o.id))
}

func (k Key) number(at int) uint64 { return binary.BigEndian.Uint64([]byte(k[at : at+8])) }

// Inode returns whose key it is.
func (k Key) Inode() Inode { return Inode(k.number(0)) }

// Kind returns what it is the key of.
func (k Key) Kind() Kind { return Kind(k[prefixSize-1]) }

// Name returns the name in a key of KindEntry.
func (k Key) Name() string { return string(k[prefixSize:]) }

// Index returns the index in a key of KindChunk.
func (k Key) Index() id.Index { return id.Index(k.number(prefixSize)) }

func (k Key) object() object { return object{k.number(prefixSize), k.number(prefixSize + 8)} }

// valid holds for every key that a page yields.
func (k Key) valid() bool {
	if len(k) < prefixSize {
		return false
	}
	rest, known := k.Name(), k.Inode().valid()
	switch k.Kind() {
	case KindInode:
		return known && rest == ""
	case KindEntry:
		return known && rest != "" && rest != "." && rest != ".." && len(rest) <= maxName && !strings.ContainsAny(rest, "/\x00")
	case KindChunk:
		return known && len(rest) == 8 && k.Index() < maxFileSize/size.MiB
	case kindUse:
		return k.Inode() == uses && len(rest) == 16
	}
	return false
}

func (ino Inode) valid() bool { return ino >= Top && ino < MaxInode }

func goodChunkSize(n uint32) bool { return n > 0 && n <= size.GiB && n%size.MiB == 0 }

// ParseInode decodes and checks the value of a key of KindInode.
func ParseInode(k Key, value []byte) (*pb.BucketInode, error) {
	n := new(pb.BucketInode)
	good := proto.Unmarshal(value, n) == nil && n.Mode&^(syscall.S_IFMT|0o7777) == 0 && n.Size >= 0 && n.Size <= maxFileSize &&
		n.PolicyReplicas <= pb.MaxReplicas && (n.PolicyChunkSize == 0 || goodChunkSize(n.PolicyChunkSize)) &&
		pb.Encoding_name[int32(n.PolicyEncoding)] != "" && goodXattrs(n.Xattrs)
	switch kind := n.Mode & syscall.S_IFMT; kind {
	case syscall.S_IFREG:
		good = good && goodChunkSize(n.ChunkSize)
	case syscall.S_IFLNK:
		good = good && len(n.Target) > 0 && len(n.Target) <= maxTarget && bytes.IndexByte(n.Target, 0) < 0
	case syscall.S_IFDIR, syscall.S_IFCHR, syscall.S_IFBLK, syscall.S_IFIFO, syscall.S_IFSOCK:
	default:
		good = false
	}
	if !good || k.Inode() == Top && n.Mode&syscall.S_IFMT != syscall.S_IFDIR {
		return nil, invalid("inode %d has impossible attributes", k.Inode())
	}
	return n, nil
}

func goodXattrs(all []*pb.BucketInode_Xattr) bool {
	total, seen := 0, map[string]bool{}
	for _, x := range all {
		name := string(x.Name)
		if name == acl.AccessName || name == acl.DefaultName {
			if list, err := acl.Parse(x.Value); err != nil || list == nil {
				return false
			}
		} else if space, rest, _ := strings.Cut(name, "."); rest == "" || space != "user" && space != "trusted" && space != "security" {
			return false
		}
		if total += len(name) + len(x.Value); seen[name] || len(name) > maxName || strings.Contains(name, "\x00") || len(x.Value) > maxXattrValue {
			return false
		}
		seen[name] = true
	}
	return total <= maxXattrBytes
}

// ParseEntry decodes and checks the value of a key of KindEntry.
func ParseEntry(k Key, value []byte) (Inode, error) {
	e := new(pb.BucketEntry)
	if proto.Unmarshal(value, e) != nil || !Inode(e.Inode).valid() || Inode(e.Inode) == Top {
		return 0, invalid("the name %q in directory %d leads nowhere", k.Name(), k.Inode())
	}
	return Inode(e.Inode), nil
}

// ParseChunk decodes and checks the value of a key of KindChunk.
func ParseChunk(k Key, value []byte) (*pb.BucketChunk, error) {
	c := new(pb.BucketChunk)
	if proto.Unmarshal(value, c) != nil || CheckChunk(c) != nil {
		return nil, invalid("chunk %d of inode %d is impossible", k.Index(), k.Inode())
	}
	return c, nil
}

// CheckChunk refuses a chunk whose pieces could not be read safely.
func CheckChunk(c *pb.BucketChunk) error {
	good := c.GetLength() > 0 && c.Length <= size.GiB && int(c.Blocks) <= sums.Count(0, int(c.Length)) && (c.Cut == nil || *c.Cut > 0 && *c.Cut <= c.Length)
	for i, p := range c.GetPieces() {
		good = good && int(p.Index) < Pieces(int(c.Length)) && (i == 0 || p.Index > c.Pieces[i-1].Index) && len(p.Sha256) == sha256.Size &&
			p.Size > 0 && p.Size <= maxStored && p.Offset >= headerSize && p.Offset <= size.GiB && p.Object != nil
	}
	if !good {
		return invalid("a chunk's length or pieces are impossible")
	}
	return nil
}

// Fits refuses a chunk that cannot be part of a file.
func Fits(k Key, c *pb.BucketChunk, file *pb.BucketInode) error {
	if file.GetMode()&syscall.S_IFMT != syscall.S_IFREG || c.Length > file.ChunkSize || uint64(k.Index()) >= maxFileSize/uint64(file.ChunkSize) {
		return invalid("chunk %d does not fit inode %d", k.Index(), k.Inode())
	}
	return nil
}
