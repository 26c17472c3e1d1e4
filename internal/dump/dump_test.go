package dump

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// table is sorted pairs, of which every third scan fails if it is flaky.
type table struct {
	kv.Reader
	pairs []kv.Pair
	flaky bool
	scans int
}

var errFlaky = errors.New("flaky")

func (t *table) Scan(_ context.Context, from, _ []byte, limit int) ([]kv.Pair, error) {
	if t.scans++; t.flaky && t.scans%3 == 0 {
		return nil, errFlaky
	}
	first, _ := slices.BinarySearchFunc(t.pairs, from, func(p kv.Pair, key []byte) int { return bytes.Compare(p.Key, key) })
	return t.pairs[first:min(first+limit, len(t.pairs))], nil
}

func randomPairs(count, largest int) (pairs []kv.Pair) {
	source := rand.NewChaCha8([32]byte{byte(count)})
	for i := range count {
		value := make([]byte, rand.New(source).IntN(largest))
		_, _ = source.Read(value)
		pairs = append(pairs, kv.Pair{Key: fmt.Appendf(nil, "k%08d\x00\xff", i), Value: value})
	}
	return pairs
}

func partsOf(t testing.TB, from *table) (parts [][]byte) {
	for s := NewSource(from, &pb.DumpHeader{Cluster: []byte("cluster"), Taken: int64(len(from.pairs))}); ; {
		switch part, err := s.Next(t.Context()); {
		case err == nil:
			parts = append(parts, part)
		case errors.Is(err, io.EOF):
			return parts
		case !errors.Is(err, errFlaky):
			t.Fatal(err)
		}
	}
}

func read(data []byte) (all []kv.Pair, err error) {
	r, err := NewReader(bytes.NewReader(data))
	for err == nil {
		var pairs []kv.Pair
		pairs, err = r.Next()
		all = append(all, pairs...)
	}
	if errors.Is(err, io.EOF) {
		return all, nil
	}
	return all, err
}

func same(a, b []kv.Pair) bool {
	return slices.EqualFunc(a, b, func(a, b kv.Pair) bool { return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) })
}

func TestRoundTrip(t *testing.T) {
	for _, pairs := range [][]kv.Pair{nil, randomPairs(1, 9), randomPairs(2*pageSize, 2), randomPairs(5000, 500), randomPairs(7, maxPair-20)} {
		got, err := read(slices.Concat(partsOf(t, &table{pairs: pairs, flaky: true})...))
		if err != nil || !same(got, pairs) {
			t.Fatalf("%d of %d pairs: %v", len(got), len(pairs), err)
		}
	}
}

func TestEveryCutAndFlipIsRefused(t *testing.T) {
	whole := slices.Concat(partsOf(t, &table{pairs: randomPairs(10, 20)})...)
	for i := range whole {
		if _, err := read(whole[:i]); !errors.Is(err, ErrCut) {
			t.Fatalf("cut at %d: %v", i, err)
		}
		flipped := slices.Clone(whole)
		flipped[i] ^= 1 << (i % 8)
		if _, err := read(flipped); err == nil {
			t.Fatalf("a flip at %d passes", i)
		}
	}
	for want, data := range map[string][]byte{
		"more follows":   append(slices.Clone(whole), 0),
		"not a metadata": []byte("hello"),
		"version 2":      slices.Concat([]byte(magic+"\x02"), whole[len(magic)+1:]),
	} {
		if _, err := read(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestFramesCannotBeRearranged(t *testing.T) {
	p, other := partsOf(t, &table{pairs: randomPairs(3, frameBytes)}), partsOf(t, &table{pairs: randomPairs(9, frameBytes)})
	for what, parts := range map[string][][]byte{
		"dropped":  slices.Concat(other[:1], other[2:]),
		"repeated": slices.Concat(other[:2], other[1:]),
		"swapped":  slices.Concat(other[:1], other[2:3], other[1:2], other[3:]),
		"spliced":  slices.Concat(p[:1], other[1:]),
	} {
		if _, err := read(slices.Concat(parts...)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", what, err)
		}
	}
}

// The bytes of a dump of this version must stay readable.
func TestVersion1(t *testing.T) {
	data, err := os.ReadFile("testdata/version1.dump")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := read(data); err != nil || !same(got, []kv.Pair{{Key: []byte("a"), Value: []byte("one")}, {Key: []byte("b\x00\xff")}}) {
		t.Fatal(got, err)
	}
}

// forged has right checksums around any content, which a fuzzer would never find.
func forged(body []byte, count uint64, compress bool) []byte {
	if compress {
		body = packer().EncodeAll(body, nil)
	}
	sum := newChain()
	return slices.Concat(preamble(), sum.seal(kindHeader, nil), sum.seal(kindPairs, body), sum.seal(kindEnd, binary.LittleEndian.AppendUint64(nil, count)))
}

func TestABombIsRefused(t *testing.T) {
	if _, err := read(forged(make([]byte, 8*maxFrame), 0, true)); err == nil || !strings.Contains(err.Error(), "decompressed") {
		t.Fatal(err)
	}
}

// Whatever is accepted is in order, has the count that it claims, and survives another dump.
func FuzzReader(f *testing.F) {
	whole := slices.Concat(partsOf(f, &table{pairs: randomPairs(5, 20)})...)
	records := []byte("\x01a\x03one\x02bb\x00\x01c\x01x")
	dice := rand.New(rand.NewPCG(1, 1))
	for _, data := range [][]byte{whole, records, packer().EncodeAll(records, nil), []byte("\x01b\x00\x01a\x00"), []byte("\x00\x00"), bytes.Repeat([]byte{0xff}, 12)} {
		f.Add(data, uint8(3))
		for range 40 {
			changed := slices.Clone(data)
			changed[dice.IntN(len(data))] = byte(dice.IntN(256))
			f.Add(changed[:1+dice.IntN(len(data))], uint8(dice.IntN(4)))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, count uint8) {
		for i, input := range [][]byte{data, forged(data, uint64(count), true), forged(data, uint64(count), false)} {
			pairs, err := read(input)
			if err != nil {
				continue
			}
			sorted := slices.IsSortedFunc(pairs, func(a, b kv.Pair) int { return bytes.Compare(a.Key, b.Key) })
			again, err := read(slices.Concat(partsOf(t, &table{pairs: pairs})...))
			if !sorted || i > 0 && len(pairs) != int(count) || err != nil || !same(again, pairs) {
				t.Fatalf("accepted %q: %v", pairs, err)
			}
		}
	})
}

func TestSave(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "a*b")
	expect := func(want string, mode os.FileMode) {
		t.Helper()
		got, _ := os.ReadFile(path)
		entries, _ := os.ReadDir(dir)
		if info, err := os.Stat(path); err != nil || string(got) != want || info.Mode() != mode || len(entries) != 1 {
			t.Fatalf("%q, %v, %v, %v", got, info, entries, err)
		}
	}
	if err := errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, 0o644)); err != nil {
		t.Fatal(err)
	}
	for _, failure := range []error{syscall.ENOSPC, nil} {
		expect("old", 0o644)
		err := Save(path, func(w io.Writer) error {
			_, err := w.Write([]byte("new"))
			return errors.Join(err, failure)
		})
		if !errors.Is(err, failure) {
			t.Fatal(err)
		}
	}
	expect("new", 0o600)
}
