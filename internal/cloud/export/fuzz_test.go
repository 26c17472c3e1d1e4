package export

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// The steps of a script, each with an inode and two more bytes.
const (
	putEntry = iota
	putInode
	putChunk
	stepKinds
)

// FuzzExport builds trees from a few inodes, and from names and links that point out of the target.
func FuzzExport(f *testing.F) {
	const inodes = 8
	s, box := testbucket.Start(f), tc.TempDir(f, true)
	target, outside := box+"/target", []string{box, box + "/victim", box + "/dir"}
	tc.Check(f, errors.Join(os.WriteFile(outside[1], []byte("intact"), 0o600), os.Mkdir(outside[2], 0o700)))
	names := []string{"a", "b", "victim", "dir", ".", "..", "../victim", "../new", "a/new", "a\x00"}
	links := append([]string{"..", "../victim", "../new", "a"}, outside...)
	types := []uint32{syscall.S_IFDIR, syscall.S_IFREG, syscall.S_IFLNK, syscall.S_IFIFO}

	a, content := archive.Open(bucket.Open(s.Address("p"), 0), archive.NewCache(1<<20)), []byte("from the bucket")
	packer := a.Pack(f.Context(), 1)
	chunk := &pb.BucketChunk{Length: uint32(len(content)), Pieces: []*pb.BucketPiece{tc.Must(packer.Add(0, content, sums.Compute(content, 0), nil))(f)}}
	tc.Check(f, packer.Finish())
	s.Inject("PUT /pages/", testbucket.Forget) // they would pile up, and the cache has them

	f.Add([]byte{putInode, 1, 0, 0, putEntry, 0, 0, 1, putInode, 2, 1, 0, putEntry, 1, 2, 2, putChunk, 2, 0, 0})
	f.Add([]byte{putInode, 1, 2, 4, putEntry, 0, 0, 1, putInode, 2, 1, 0, putEntry, 1, 2, 2, putEntry, 0, 6, 2})
	f.Add([]byte{putInode, 1, 6, 5, putEntry, 0, 0, 1, putEntry, 0, 1, 1, putChunk, 1, 0, 0})
	f.Fuzz(func(t *testing.T, script []byte) {
		all := tree{}
		for step := range slices.Chunk(script[:min(len(script)/4, 4*inodes)*4], 4) {
			switch ino, x, y := archive.Inode(1+step[1]%inodes), int(step[2]), int(step[3]); step[0] % stepKinds {
			case putEntry:
				all[name(ino, names[x%len(names)])] = to(uint64(1 + y%inodes))
			case putInode:
				n := inode(types[x%len(types)]|0o777, uint32(1+x/len(types)%2), links[y%len(links)])
				n.Size, all[archive.InodeKey(ino)] = int64(len(content)), n
			case putChunk:
				all[archive.ChunkKey(ino, 0)] = chunk
			}
		}
		all[archive.InodeKey(archive.Top)] = inode(syscall.S_IFDIR|0o777, 2, "")
		editor := a.Edit(nil, 1)
		for key, m := range all {
			if err := editor.Put(t.Context(), key, m); errors.Is(err, archive.ErrInvalid) {
				delete(all, key)
			} else {
				tc.Check(t, err)
			}
		}
		run := &pb.BucketRun{Root: tc.Must(editor.Finish(t.Context()))(t)}
		tc.Check(t, errors.Join(os.RemoveAll(target), os.Mkdir(target, 0o700)))
		look := func() (seen [3]syscall.Stat_t) {
			for i, path := range outside {
				tc.Check(t, syscall.Lstat(path, &seen[i]))
			}
			return seen
		}
		before, err := look(), Run(t.Context(), a, run, target, new(Tally))
		if look() != before || err != nil && !errors.Is(err, archive.ErrInvalid) {
			t.Fatalf("something outside has changed, or the export failed: %v", err)
		}
		for _, text := range names {
			e, named := all[name(archive.Top, text)].(*pb.BucketEntry)
			if err != nil || !named {
				continue
			}
			var got syscall.Stat_t
			tc.Check(t, syscall.Lstat(target+"/"+text, &got))
			if want := all[archive.InodeKey(archive.Inode(e.Inode))].(*pb.BucketInode); got.Mode != want.Mode {
				t.Fatalf("%s has the mode %o, want %o", text, got.Mode, want.Mode)
			}
			if got.Mode&syscall.S_IFMT == syscall.S_IFREG && all[archive.ChunkKey(archive.Inode(e.Inode), 0)] != nil {
				tc.Same(t, text, tc.Must(os.ReadFile(target+"/"+text))(t), content)
			}
		}
	})
}
