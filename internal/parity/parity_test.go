package parity

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/furrowfs/furrow/internal/pool"
)

// versions returns data before and after some edits, random or repetitive.
func versions(r *rand.Rand, size int) (old, data []byte) {
	old = make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(r.Uint32())}).Read(old)
	data = slices.Clone(old)
	for range r.IntN(30) {
		at, variety := r.IntN(size), 1<<r.IntN(9)
		for i := range min(r.IntN(1<<r.IntN(12)), size-at) {
			data[at+i] ^= byte(1 + r.IntN(variety))
		}
	}
	return old, data
}

func TestRoundTrip(t *testing.T) {
	r, forms := rand.New(rand.NewPCG(1, 1)), map[byte]int{}
	for i := range 1000 {
		old, data := versions(r, 1+r.IntN(1<<r.IntN(18)))
		delta := Encode(nil, slices.Clone(old), data, pool.MaxSize, i%2 == 0)
		if err := Apply(old, delta); err != nil || !bytes.Equal(old, data) {
			t.Fatalf("case %d, %d bytes: %v", i, len(data), err)
		}
		forms[delta[0]]++
	}
	if forms[plainRuns] == 0 || forms[compressedRuns] == 0 {
		t.Errorf("not both forms were tried: %v", forms)
	}
}

func TestDeltaGrowsWithTheChangeUpToItsLimit(t *testing.T) {
	data := make([]byte, pool.MaxSize)
	encode := func(limit int, compress bool) []byte {
		return Encode(nil, make([]byte, len(data)), data, limit, compress)
	}
	if n := len(encode(100, true)); n != 1 {
		t.Errorf("no change takes %d bytes", n)
	}
	copy(data[5000:], bytes.Repeat([]byte{1}, 1000))
	plain := len(encode(2000, false))
	if packed := len(encode(2000, true)); plain != 1005 || packed > 100 {
		t.Errorf("1000 changed bytes take %d, and %d compressed", plain, packed)
	}
	if encode(plain, false) == nil || encode(plain-1, true) != nil {
		t.Error("the limit is not that of the plain runs")
	}
}

func TestMalformedDeltas(t *testing.T) {
	for name, delta := range map[string][]byte{
		"empty":             nil,
		"unknown form":      {2},
		"skip past the end": {plainRuns, 9, 0},
		"run past the end":  {plainRuns, 7, 2, 1, 1},
		"no length":         {plainRuns, 1},
		"bytes missing":     {plainRuns, 0, 3, 1},
		"endless number":    append([]byte{plainRuns}, bytes.Repeat([]byte{0xff}, 11)...),
		"not zstd":          {compressedRuns, 1, 2, 3, 4, 5},
		"expands too far":   Compress([]byte{compressedRuns}, make([]byte, 1<<20)),
	} {
		if err := Apply(make([]byte, 8), delta); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestDamagedDeltaStaysInItsBuffer(t *testing.T) {
	const size = 3000
	r := rand.New(rand.NewPCG(2, 2))
	for i := range 2000 {
		old, data := versions(r, size)
		delta, memory := Encode(nil, old, data, pool.MaxSize, i%2 == 0), make([]byte, 2*size)
		delta[r.IntN(min(len(delta), 20))] = byte(r.Uint32())
		if err := Apply(memory[:size], delta); err != nil && !errors.Is(err, ErrMalformed) || slices.Max(memory[size:]) != 0 {
			t.Fatalf("case %d: wrote past the end, or: %v", i, err)
		}
	}
}

func TestDecompressFillsExactly(t *testing.T) {
	data := bytes.Repeat([]byte("furrow"), 1000)
	payload, got := Compress(nil, data), make([]byte, len(data))
	if err := Decompress(got, payload); err != nil || !bytes.Equal(got, data) {
		t.Fatal("the data did not come back: ", err)
	}
	for i, err := range []error{Decompress(got[1:], payload), Decompress(make([]byte, len(data)+1), payload), Decompress(got, payload[:len(payload)-1])} {
		if !errors.Is(err, ErrMalformed) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

// A delta from anywhere is refused or undoes itself, and any change survives encoding.
func FuzzDelta(f *testing.F) {
	const size = 600
	old, data := versions(rand.New(rand.NewPCG(3, 3)), size)
	f.Add(Encode(nil, slices.Clone(old), data, pool.MaxSize, false))
	f.Add(Encode(nil, make([]byte, size), bytes.Repeat([]byte{1}, size), pool.MaxSize, true))
	f.Fuzz(func(t *testing.T, input []byte) {
		memory := append(slices.Clone(old), make([]byte, size)...)
		err := Apply(memory[:size], input)
		if err != nil && !errors.Is(err, ErrMalformed) || slices.Max(memory[size:]) != 0 {
			t.Fatalf("wrote past the end, or: %v", err)
		}
		if err == nil && (Apply(memory[:size], input) != nil || !bytes.Equal(memory[:size], old)) {
			t.Fatal("applied twice, the delta leaves a change")
		}
		got := make([]byte, min(len(input), pool.MaxSize/2))
		want := input[:len(got)]
		if err := Apply(got, Encode(nil, slices.Clone(got), want, pool.MaxSize, len(want)%2 == 0)); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("the data did not come back: %v", err)
		}
	})
}

func FuzzDecompress(f *testing.F) {
	f.Add(Compress(nil, bytes.Repeat([]byte("furrow"), 100)), uint16(600))
	f.Add(Compress(nil, []byte("x")), uint16(1))
	f.Fuzz(func(t *testing.T, payload []byte, size uint16) {
		got, again := make([]byte, size), bytes.Repeat([]byte{0xa5}, int(size))
		if err := Decompress(got, payload); err != nil {
			if !errors.Is(err, ErrMalformed) {
				t.Fatal(err)
			}
			return
		}
		if err := Decompress(again, payload); err != nil || !bytes.Equal(again, got) {
			t.Fatalf("part of the buffer was left as it was, or: %v", err)
		}
		if Decompress(make([]byte, int(size)+1), payload) == nil {
			t.Fatal("the payload fits two sizes")
		}
	})
}
