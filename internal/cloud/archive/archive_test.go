package archive_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	. "github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestMain(m *testing.M) {
	testbucket.SetEnvironment()
	m.Run()
}

func start(t *testing.T) (*testbucket.Server, func() *Archive) {
	t.Parallel()
	s := testbucket.Start(t)
	return s, func() *Archive { return Open(bucket.Open(s.Address("p"), 0), NewCache(64<<20)) }
}

func dataName(o *pb.BucketObject) string { return fmt.Sprintf("data/%016d/%016x", o.Run, o.Id) }

type model map[Key]string

func contentOf(t *testing.T, a *Archive, root *pb.BucketPageRef) model {
	t.Helper()
	m := model{}
	tc.Check(t, a.Diff(t.Context(), nil, root, func(c Change) error { m[c.Key] = string(c.New); return nil }))
	return m
}

// history makes random runs, which grow a tree, change it a little, and shrink it.
type history struct {
	t      *testing.T
	a      *Archive
	luck   *rand.Rand
	runs   []*pb.BucketRun
	states []model
}

func (h *history) run(puts, deletes int) {
	t, number, now := h.t, uint64(len(h.runs)+1), model{}
	var root *pb.BucketPageRef
	if number > 1 {
		root, now = h.runs[number-2].Root, maps.Clone(h.states[number-2])
	}
	editor, packer := h.a.Edit(root, number), h.a.Pack(t.Context(), number)
	put := func(key Key, m proto.Message) {
		if delete(now, key); m != nil {
			now[key] = string(pb.Marshal(m))
		}
		tc.Check(t, editor.Put(t.Context(), key, m))
	}
	keys := slices.Sorted(maps.Keys(now))
	from := h.luck.IntN(max(len(keys)-deletes, 0) + 1)
	for _, key := range keys[from:min(from+deletes, len(keys))] {
		put(key, nil)
	}
	put(InodeKey(Top), &pb.BucketInode{Mode: syscall.S_IFDIR})
	for range puts {
		// Long keys make the tree deep, and long values wide, with few of them.
		ino := Inode(2 + h.luck.IntN(2000))
		put(EntryKey(ino, bytes.Repeat([]byte("n"), 255)), &pb.BucketInode{Target: make([]byte, 1+h.luck.IntN(puts*60))})
		if h.luck.IntN(puts) < 4 {
			content := tc.Bytes(h.luck.Uint64(), 100)
			piece := tc.Must(packer.Add(0, content, sums.Compute(content, 0), nil))(t)
			put(ChunkKey(ino%8+2, 0), &pb.BucketChunk{Length: 100, Pieces: []*pb.BucketPiece{piece}})
		}
	}
	tc.Check(t, packer.Finish())
	r := &pb.BucketRun{Number: number, Root: tc.Must(editor.Finish(t.Context()))(t)}
	tc.Check(t, h.a.Sweep(t.Context(), r))
	h.runs, h.states = append(h.runs, r), append(h.states, now)
}

// needs returns the names of the objects that a run uses.
func needs(t *testing.T, a *Archive, r *pb.BucketRun) map[string]bool {
	names := tc.Must(a.PagesOf(t.Context(), r.Root))(t)
	for key, value := range contentOf(t, a, r.Root) {
		if key.Kind() == KindChunk {
			names[dataName(tc.Must(ParseChunk(key, []byte(value)))(t).Pieces[0].Object)] = true
		}
	}
	return names
}

func TestRunsAgreeWithAModelAndCollectionIsExact(t *testing.T) {
	s, open := start(t)
	h, deepest := &history{t: t, a: open(), luck: rand.New(rand.NewPCG(1, 2))}, uint32(0)
	for _, step := range [][2]int{{1, 0}, {40, 0}, {1000, 0}, {3, 2}, {1, 1}, {20, 300}, {0, 150}, {5, 0}, {0, 5000}, {30, 0}, {0, 20}} {
		h.run(step[0], step[1])
		deepest = max(deepest, h.runs[len(h.runs)-1].Root.Level)
	}
	if deepest < 2 || h.runs[8].Root.Level != 0 {
		t.Fatalf("the tree grew to level %d, and shrank to %d", deepest, h.runs[8].Root.Level)
	}
	a := open()
	for i, r := range h.runs {
		for _, j := range []int{(i + 1) % len(h.runs), h.luck.IntN(len(h.runs))} {
			m := maps.Clone(h.states[j])
			tc.Check(t, a.Diff(t.Context(), h.runs[j].Root, r.Root, func(c Change) error {
				if m[c.Key] != string(c.Old) || bytes.Equal(c.Old, c.New) {
					return fmt.Errorf("a false change at %x", c.Key)
				}
				if delete(m, c.Key); c.New != nil {
					m[c.Key] = string(c.New)
				}
				return nil
			}))
			if !maps.Equal(m, h.states[i]) {
				t.Fatalf("the differences from run %d do not give run %d", j+1, i+1)
			}
		}
	}
	var needed []map[string]bool
	for _, r := range h.runs {
		needed = append(needed, needs(t, a, r))
	}
	for i := 1; i < len(h.runs); i++ {
		// The second time is as after a crash, with nothing cached.
		tc.Check(t, errors.Join(a.Collect(t.Context(), h.runs[i-1], h.runs[i]), open().Collect(t.Context(), h.runs[i-1], h.runs[i])))
		if root := h.runs[i-1].Root; root != nil && !proto.Equal(root, h.runs[i].Root) {
			if _, err := a.Get(t.Context(), root, InodeKey(1)); !errors.Is(err, ErrPageLost) {
				t.Errorf("run %d is still cached: %v", i, err)
			}
		}
		want, got := map[string]bool{}, map[string]bool{}
		for _, names := range needed[i:] {
			maps.Copy(want, names)
		}
		for _, path := range s.Objects("p") {
			got[strings.TrimPrefix(path, s.Dir+"/p/")] = true
		}
		if !maps.Equal(got, want) {
			t.Fatalf("after run %d is collected, the bucket has %d objects, and the other runs need %d", i, len(got), len(want))
		}
	}
}

func TestSweepsListMoreThanAThousandObjects(t *testing.T) {
	s, open := start(t)
	h := &history{t: t, a: open(), luck: rand.New(rand.NewPCG(1, 2))}
	h.run(3, 0)
	strangers := []string{"p/data/notes.txt", "p/" + dataName(&pb.BucketObject{Run: 2, Id: 1}), "p2/" + dataName(&pb.BucketObject{Run: 1, Id: 1})}
	before := len(s.Objects(""))
	plant := func(name string) {
		tc.Check(t, errors.Join(os.MkdirAll(filepath.Dir(s.Dir+"/"+name), 0o755), os.WriteFile(s.Dir+"/"+name, []byte("x"), 0o644)))
	}
	for i := range uint64(1200) {
		plant("p/" + dataName(&pb.BucketObject{Run: 1, Id: 2 * i}))
		plant(fmt.Sprintf("p/runs/%016d", i+1))
	}
	for _, name := range strangers {
		plant(name)
	}
	tc.Check(t, h.a.SweepAll(t.Context(), h.runs[0]))
	if got := len(s.Objects("")) - len(s.Objects("p/runs")); got != before+len(strangers) {
		t.Fatalf("%d objects are left, want %d", got, before+len(strangers))
	}
	if numbers := tc.Must(h.a.Runs(t.Context()))(t); len(numbers) != 1200 || numbers[1199] != 1200 {
		t.Fatalf("%d runs are listed", len(numbers))
	}
}

func TestPiecesKeepHolesAndAreSentOnce(t *testing.T) {
	_, open := start(t)
	a, length := open(), 2*PieceSize+5000
	content := make([]byte, length)
	for _, at := range []int{0, 3 * sums.BlockSize, length - 5000} {
		copy(content[at:], tc.Bytes(uint64(at), 5000))
	}
	upload := func(known []*pb.BucketPiece) (c *pb.BucketChunk, sent int) {
		packer, c := a.Pack(t.Context(), 1), &pb.BucketChunk{Length: uint32(length)}
		for i, part := range slices.Collect(slices.Chunk(content, PieceSize)) {
			list := sums.Compute(part, 0)
			for block := range list.Len() {
				if sums.IsZero(part[block*sums.BlockSize:][:100]) {
					list.Set(block, sums.Hole)
				}
			}
			if piece := tc.Must(packer.Add(i, part, list, known))(t); piece != nil {
				c.Pieces = append(c.Pieces, piece)
			}
		}
		tc.Check(t, errors.Join(packer.Finish(), CheckChunk(c)))
		return c, packer.Sent
	}
	c, sent := upload(nil)
	if again, resent := upload(c.Pieces); len(c.Pieces) != 2 || sent > 6*sums.BlockSize || resent != 0 || !proto.Equal(again, c) {
		t.Fatalf("%d pieces took %d bytes, and %d again", len(c.Pieces), sent, resent)
	}
	got, runs := make([]byte, length), 0
	for _, p := range c.Pieces {
		tc.Check(t, a.Fetch(t.Context(), c, p, func(offset int, data []byte) error { runs++; copy(got[offset:], data); return nil }))
	}
	if tc.Same(t, "the chunk", got, content); runs != 3 {
		t.Fatalf("the data came in %d runs", runs)
	}
	c.Length++
	if err := a.Fetch(t.Context(), c, c.Pieces[1], nil); !errors.Is(err, ErrInvalid) {
		t.Fatalf("a piece that is too short for its chunk: %v", err)
	}
}

func TestAnUnknownVersionIsRefusedByName(t *testing.T) {
	s, open := start(t)
	a := open()
	tc.Check(t, bucket.Open(s.Address("p"), 0).Put(t.Context(), "runs/0000000000000001", []byte("FURROWRN\x02\x00\x00\x00 whatever follows")))
	if _, err := a.Run(t.Context(), 0); err == nil || !strings.Contains(err.Error(), "format version 2; this build reads version 1") {
		t.Fatal(err)
	}
}

func TestPagesThatBreakTheFormatAreRefused(t *testing.T) {
	_, open := start(t)
	a := open()
	type item = *pb.BucketPage_Item
	page := func(items ...item) *pb.BucketPageRef { return tc.Must(a.PutPage(t.Context(), items))(t) }
	leaf := func(key Key) item { return &pb.BucketPage_Item{Key: []byte(key), Value: []byte{8, 2}} }
	above := func(key Key, child *pb.BucketPageRef) item {
		return &pb.BucketPage_Item{Key: []byte(key), Child: child}
	}
	one := page(leaf(InodeKey(1)), leaf(InodeKey(5)))
	bad := map[string]*pb.BucketPageRef{
		"empty":           page(),
		"out of order":    page(leaf(InodeKey(2)), leaf(InodeKey(1))),
		"a key twice":     page(leaf(InodeKey(1)), leaf(InodeKey(1))),
		"a short key":     page(leaf("x")),
		"inode 0":         page(leaf(InodeKey(0))),
		"a page twice":    page(above(InodeKey(1), one), above(InodeKey(9), one)),
		"pages that mix":  page(above(InodeKey(1), one), above(InodeKey(3), page(leaf(InodeKey(3))))),
		"a false level":   {Object: one.Object, Sha256: one.Sha256, Level: 1},
		"no checksum":     {Object: one.Object},
		"too far a chunk": page(leaf(ChunkKey(2, id.Index(1)<<60))),
	}
	for _, name := range []string{"", ".", "..", "a/b", "/etc", "a\x00", strings.Repeat("n", 256)} {
		bad[fmt.Sprintf("the name %q", name)] = page(leaf(EntryKey(Top, []byte(name))))
	}
	for what, root := range bad {
		if err := a.Diff(t.Context(), nil, root, func(Change) error { return nil }); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", what, err)
		}
	}
}

func TestOnlyOneWriterHasARun(t *testing.T) {
	_, open := start(t)
	a, ctx := open(), t.Context()
	first, rival, heir := &pb.BucketOwner{Number: 1, Writer: 1}, &pb.BucketOwner{Number: 1, Writer: 2}, &pb.BucketOwner{Number: 2, Writer: 2}
	run := func(number uint64, taken int64) *pb.BucketRun { return &pb.BucketRun{Number: number, Taken: taken} }
	tc.Check(t, errors.Join(a.Probe(ctx), a.Claim(ctx, first), a.Claim(ctx, first), a.Commit(ctx, first, run(1, 1)), a.Commit(ctx, first, run(1, 1))))
	refused := []error{a.Claim(ctx, rival), a.Commit(ctx, first, run(1, 2))}
	tc.Check(t, errors.Join(a.Commit(ctx, first, run(2, 1)), a.DropRun(ctx, 1)))
	refused = append(refused, a.Commit(ctx, first, run(1, 3)))
	tc.Check(t, a.Claim(ctx, heir))
	for i, err := range append(refused, a.Commit(ctx, first, run(3, 1))) {
		if !errors.Is(err, ErrDisplaced) {
			t.Errorf("write %d: %v", i, err)
		}
	}
}
