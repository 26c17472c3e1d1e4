// Package archive is the format of a cloud tree in its bucket: who owns the
// prefix, the runs, the tree of pages that each run's manifest points to, and the
// pieces of file data. docs/bucket.md describes it.
//
// Nothing that is read from a bucket is trusted: sizes are bounded, checksums
// and order are checked, and a value is checked before it is returned.
package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const formatVersion = 1

// atOnce is how many requests one operation has under way.
const atOnce = 16

// kind is a sort of object: its directory, and how it begins.
type kind struct{ dir, magic string }

var (
	owners = kind{"owners/", "FURROWOW"}
	runs   = kind{"runs/", "FURROWRN"}
	pages  = kind{"pages/", "FURROWPG"}
	data   = kind{"data/", "FURROWDA"}
)

const headerSize = 12

// ErrInvalid is for an object that arrived intact, but breaks the format.
var ErrInvalid = errors.New("the bucket's content is invalid")

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// Archive is one prefix. It is safe for concurrent use.
type Archive struct {
	bucket *bucket.Bucket
	cache  *Cache
}

// Open makes no request. cache may be nil if no page is to be read or written.
func Open(b *bucket.Bucket, cache *Cache) *Archive { return &Archive{b, cache} }

func (a *Archive) String() string { return a.bucket.String() }

func (k kind) numbered(n uint64) string { return fmt.Sprintf("%s%016d", k.dir, n) }

// object is a pb.BucketObject as a key of a map.
type object struct{ run, id uint64 }

func objectOf(o *pb.BucketObject) object { return object{o.GetRun(), o.GetId()} }

func newObject(run uint64) *pb.BucketObject {
	return &pb.BucketObject{Run: run, Id: id.Random[uint64]()}
}

func (k kind) name(o object) string { return fmt.Sprintf("%s/%016x", k.numbered(o.run), o.id) }

// parse is the inverse of name. Whatever else lies under the prefix is not the archive's.
func (k kind) parse(name string) (o object, ok bool) {
	run, rest, _ := strings.Cut(strings.TrimPrefix(name, k.dir), "/")
	o.run, _ = strconv.ParseUint(run, 10, 64)
	o.id, _ = strconv.ParseUint(rest, 16, 64)
	return o, k.name(o) == name
}

func (k kind) header() []byte {
	return binary.LittleEndian.AppendUint32([]byte(k.magic), formatVersion)
}

// seal returns an object: the header, the message, and the SHA-256 of both.
func (k kind) seal(m proto.Message) []byte {
	b := append(k.header(), pb.Marshal(m)...)
	sum := sha256.Sum256(b)
	return append(b, sum[:]...)
}

// trailer returns the checksum with which a sealed object ends.
func trailer(b []byte) []byte { return b[len(b)-sha256.Size:] }

// unseal is the inverse of seal. It returns the version of any object of this
// kind, as a later one may be checked in another way; zero for what is none.
func (k kind) unseal(b []byte, m proto.Message) (version uint32, intact bool) {
	if len(b) < headerSize || string(b[:len(k.magic)]) != k.magic {
		return 0, false
	}
	if version = binary.LittleEndian.Uint32(b[len(k.magic):]); version != formatVersion || len(b) < headerSize+sha256.Size {
		return version, false
	}
	body := b[:len(b)-sha256.Size]
	return version, sha256.Sum256(body) == [sha256.Size]byte(trailer(b)) && proto.Unmarshal(body[headerSize:], m) == nil
}

// get reads a sealed object into m. right tells it from another intact one.
func (a *Archive) get(ctx context.Context, k kind, name string, limit int, m proto.Message, right func(checksum []byte) bool) error {
	var version uint32
	_, err := a.bucket.Get(ctx, name, limit, func(b []byte) (intact bool) {
		version, intact = k.unseal(b, m)
		return intact && right(trailer(b))
	})
	if errors.Is(err, bucket.ErrDamaged) && version != 0 && version != formatVersion {
		return fmt.Errorf("%v/%s has format version %d; this build reads version %d", a, name, version, formatVersion)
	}
	return err
}

// Probe shows that this process can write, read and delete under the prefix, and
// that the server refuses to replace an object when told to.
func (a *Archive) Probe(ctx context.Context) error {
	content := id.Bytes(16)
	name := fmt.Sprintf("probes/%x", content)
	if err := a.bucket.Put(ctx, name, content); err != nil {
		return err
	}
	_, err := a.bucket.Get(ctx, name, len(content), func(b []byte) bool { return bytes.Equal(b, content) })
	if err == nil {
		if err = a.bucket.Create(ctx, name, content); err == nil {
			err = fmt.Errorf("the server of %v ignores If-None-Match, without which two clusters could write one prefix", a)
		} else if errors.Is(err, bucket.ErrExists) {
			err = nil
		}
	}
	return errors.Join(err, a.bucket.Delete(ctx, name))
}
