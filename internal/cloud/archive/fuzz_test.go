package archive

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/sums"
)

func FuzzManifest(f *testing.F) {
	sealed := runs.seal(&pb.BucketRun{Number: 7, Owner: 1, Taken: 1 << 60, NextInode: 9, Root: &pb.BucketPageRef{Object: newObject(7), Sha256: make([]byte, sha256.Size), Level: 2}})
	f.Add(sealed[:len(sealed)-sha256.Size], uint(100))
	f.Fuzz(func(t *testing.T, body []byte, bit uint) {
		sum, r, again := sha256.Sum256(body), new(pb.BucketRun), new(pb.BucketRun)
		object := slices.Concat(body, sum[:])
		if _, intact := runs.unseal(body[:min(len(body), headerSize+sha256.Size-1)], r); intact {
			t.Fatal("an object without a checksum passes")
		}
		if _, intact := runs.unseal(object, r); !intact {
			return
		}
		if _, intact := runs.unseal(runs.seal(r), again); !intact || !proto.Equal(r, again) || !bytes.HasPrefix(object, runs.header()) {
			t.Fatalf("%v comes back as %v", r, again)
		}
		if _, intact := owners.unseal(object, new(pb.BucketOwner)); intact {
			t.Fatal("it passes for another kind")
		}
		object[bit/8%uint(len(object))] ^= 1 << (bit % 8)
		if _, intact := runs.unseal(object, again); intact {
			t.Fatal("it passes with a bit changed")
		}
	})
}

// cached puts pages in a cache, as load does with those that it has fetched. No
// fuzzer finds a checksum, so here a child's is the number of its page.
func cached(encoded ...[]byte) (a *Archive, roots []*pb.BucketPageRef) {
	a, all := &Archive{offline, NewCache(maxPage)}, map[byte][]item{}
	for n, b := range encoded {
		if page := new(pb.BucketPage); len(b) < pageSize/8 && proto.Unmarshal(b, page) == nil && wellFormed(page.Items) {
			all[byte(n)] = page.Items
		}
	}
	checksum := func(n []byte) []byte {
		if len(n) != 1 || all[n[0]] == nil {
			return nil
		}
		return bytes.Repeat(n, sha256.Size)
	}
	for n := range byte(len(encoded)) {
		for _, i := range all[n] {
			if i.Child != nil {
				i.Child.Sha256 = checksum(i.Child.Sha256)
			}
		}
		if ref := (&pb.BucketPageRef{Sha256: checksum([]byte{n})}); ref.Sha256 != nil {
			a.cache.add(ref.Sha256, all[n])
			ref.Level, roots = height(all[n][0]), append(roots, ref)
		}
	}
	return a, roots
}

// offline has no client, so a request would be a crash.
var offline = new(bucket.Bucket)

func FuzzPages(f *testing.F) {
	page := func(items ...item) []byte { return pb.Marshal(&pb.BucketPage{Items: items}) }
	leaf := func(key Key) item { return &pb.BucketPage_Item{Key: []byte(key), Value: []byte{8, 2}} }
	above := func(key Key, n byte, level uint32) item {
		return &pb.BucketPage_Item{Key: []byte(key), Child: &pb.BucketPageRef{Sha256: []byte{n}, Level: level}}
	}
	low, high := page(leaf(InodeKey(1)), leaf(EntryKey(1, []byte(".a")))), page(leaf(InodeKey(2)), leaf(ChunkKey(2, 0)), leaf(useKey(object{1, 2})))
	both := page(above(InodeKey(1), 0, 0), above(InodeKey(2), 1, 0))
	f.Add(low, high, both, page(above(InodeKey(1), 2, 1)))
	f.Add(low, high, both, page(above(InodeKey(2), 1, 0)))
	f.Fuzz(func(t *testing.T, p0, p1, p2, p3 []byte) {
		a, roots := cached(p0, p1, p2, p3)
		trees := map[*pb.BucketPageRef]map[Key]string{nil: {}}
		for _, root := range roots {
			content, last := map[Key]string{}, Key("")
			err := a.Scan(t.Context(), root, "", func(key Key, value []byte) error {
				got, err := a.Get(t.Context(), root, key)
				if key <= last || err != nil || !bytes.Equal(got, value) {
					t.Fatalf("after %x comes %x, with %x; a lookup gives %x, %v", last, key, value, got, err)
				}
				if name := key.Name(); key.Kind() == KindEntry && (!filepath.IsLocal(name) || filepath.Base(name) != name || name == ".") {
					t.Fatalf("a directory has the name %q", name)
				}
				if last = key; key.Kind() != kindUse {
					content[key] = string(value)
				}
				return nil
			})
			if err == nil {
				trees[root] = content
			} else if !errors.Is(err, ErrInvalid) {
				t.Fatal(err)
			}
		}
		for _, from := range append(roots, nil) {
			for _, to := range roots {
				got := map[Key]string{}
				maps.Copy(got, trees[from])
				err := a.Diff(t.Context(), from, to, func(c Change) error {
					if delete(got, c.Key); c.New != nil {
						got[c.Key] = string(c.New)
					}
					return nil
				})
				if trees[from] != nil && trees[to] != nil && (err != nil || !maps.Equal(got, trees[to])) {
					t.Fatalf("the differences lead to %q, want %q: %v", got, trees[to], err)
				}
			}
		}
	})
}

// What the values of a file allow must be safe for Fetch and for those who write what it yields.
func FuzzValues(f *testing.F) {
	file := &pb.BucketInode{Mode: syscall.S_IFREG | 0o644, Size: 5000, ChunkSize: 8 * size.MiB, Xattrs: []*pb.BucketInode_Xattr{{Name: []byte("user.a"), Value: []byte("b")}}}
	chunk := pb.Marshal(&pb.BucketChunk{Length: PieceSize + 1, Blocks: 2, Cut: new(uint32(5000)), Pieces: []*pb.BucketPiece{
		{Object: newObject(1), Offset: headerSize, Size: 4224, Sha256: make([]byte, sha256.Size)},
		{Index: 1, Object: newObject(1), Offset: 4236, Size: 2, Sha256: make([]byte, sha256.Size)},
	}})
	f.Add([]byte(ChunkKey(2, 3)), pb.Marshal(file), chunk)
	f.Add([]byte(ChunkKey(2, 0)), pb.Marshal(&pb.BucketInode{Mode: syscall.S_IFLNK | 0o777, Target: []byte("../a")}), chunk)
	f.Fuzz(func(t *testing.T, rawKey, inode, value []byte) {
		key := Key(rawKey)
		if !key.valid() || key.Kind() != KindChunk {
			return
		}
		if child, err := ParseEntry(EntryKey(Top, []byte("a")), value); err == nil && (child <= Top || child >= MaxInode) {
			t.Fatalf("a name leads to inode %d", child)
		}
		n, err := ParseInode(InodeKey(key.Inode()), inode)
		if err != nil {
			return
		}
		c, err := ParseChunk(key, value)
		if err != nil || Fits(key, c, n) != nil {
			return
		}
		if start := int64(key.Index()) * int64(n.ChunkSize); start < 0 || start+int64(c.Length) > maxFileSize || n.Size < 0 || c.GetCut() > c.Length {
			t.Fatalf("chunk %d of %v is %v", key.Index(), n, c)
		}
		for _, p := range c.Pieces {
			if p.Size > maxStored || int64(p.Index)*PieceSize >= int64(c.Length) || p.Offset+p.Size <= p.Offset || len(p.Sha256) != sha256.Size {
				t.Fatalf("a chunk of %d bytes has the piece %v", c.Length, p)
			}
		}
	})
}

// A piece that is accepted is just what Packer makes of the content that it yields.
func FuzzPiece(f *testing.F) {
	f.Add([]byte("\x01hello"), uint16(5))
	f.Add([]byte("\x04hello"), uint16(2*sums.BlockSize+5))
	f.Add(append([]byte("\x03"), make([]byte, sums.BlockSize+1)...), uint16(sums.BlockSize+1))
	f.Fuzz(func(t *testing.T, stored []byte, short uint16) {
		length := max(int(short), 1)
		spans, ok := spansOf(stored, length)
		if !ok || spans == nil {
			return
		}
		content, rest := make([]byte, length), stored[bitmapSize(length):]
		list := sums.Compute(content, 0)
		for i := range list.Len() {
			list.Set(i, sums.Hole)
		}
		for _, s := range spans {
			rest = rest[copy(content[s.from:s.to], rest):]
			for at := s.from; at < s.to; at += sums.BlockSize {
				list.Set(at/sums.BlockSize, sums.Hole+1)
			}
		}
		packer := new(Archive).Pack(t.Context(), 1)
		piece, err := packer.Add(0, content, list, nil)
		if err != nil || len(rest) > 0 {
			t.Fatalf("%d bytes are left over: %v", len(rest), err)
		}
		packed := packer.pack[piece.Offset:]
		if again, _ := spansOf(packed, length); !slices.Equal(again, spans) || !bytes.Equal(packed[bitmapSize(length):], stored[bitmapSize(length):]) {
			t.Fatalf("the blocks %v are packed as %v", spans, again)
		}
	})
}
