package store

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

var someName = Name{ID: id.NewChunk(1, 2), Ino: 3, Index: 4, Mebibytes: 64}

// The input gets its checksum too, or no change to it would get past that.
func FuzzHeader(f *testing.F) {
	f.Add(encodeHeader(someName))
	f.Fuzz(func(t *testing.T, header []byte) {
		summed := append(slices.Clone(header), make([]byte, headerSize)...)[:headerSize]
		sums.List(summed[headerSize-sums.Size:]).Set(0, sums.Sum(sums.CRC(summed[:headerSize-sums.Size])))
		if _, err := parseHeader(bytes.NewReader(header)); err == nil && !bytes.HasPrefix(header, summed) {
			t.Fatal("a header with a wrong checksum was taken")
		}
		const known = 52
		if name, err := parseHeader(bytes.NewReader(summed)); err == nil && !bytes.Equal(encodeHeader(name)[:known], summed[:known]) {
			t.Fatalf("%+v is not what the header says", name)
		}
	})
}

// Whatever header and sums a file has, a read gives the data that was written, or reports damage.
func FuzzChunkFile(f *testing.F) {
	data := slices.Concat(bytes.Repeat([]byte("a"), sums.BlockSize), make([]byte, sums.BlockSize), []byte("tail"))
	table := sums.Compute(data, 0)
	table.Set(1, sums.Hole)
	intact := append(encodeHeader(someName), table...)
	f.Add(intact, uint16(len(data)))
	f.Add(intact, uint16(sums.BlockSize))
	s, err := Open(Options{Dir: f.TempDir(), FS: disk.OS{}})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { s.Close() })
	file, err := os.Create(s.path(someName.ID))
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { file.Close() })
	f.Fuzz(func(t *testing.T, head []byte, length uint16) {
		want := data[:min(int(length), len(data))]
		_, err := file.WriteAt(append(slices.Clone(head), make([]byte, sums.BlockSize)...)[:sums.BlockSize], 0)
		check(t, err)
		_, err = file.WriteAt(want, DataOffset)
		check(t, err)
		check(t, file.Truncate(DataOffset+int64(len(want))))
		c, err := s.Get(someName)
		check(t, err)
		defer c.Release()
		state, err := c.Verify()
		if err != nil {
			if fault.KindOf(err) != fault.Damaged || bytes.Equal(head, intact) && len(want) == len(data) {
				t.Fatal(err)
			}
			return
		}
		got := make([]byte, len(want))
		_, err = c.Read(got, 0)
		check(t, err)
		if stored := c.Sums(0, len(got)); !bytes.Equal(got, want) || !stored.Matches(want, 0) || state != StateOf(len(want), stored) {
			t.Fatalf("a copy passed for %+v", state)
		}
	})
}

var someState = state{
	Format: stateFormat, Identity: strings.Repeat("a1", 16), Cluster: strings.Repeat("b2", 16), Running: true, Boot: "boot",
	Restarts: Restarts{2, 1}, Server: 3, Moment: Moment{4, 5, 6, 7},
}

// What is taken can be rewritten in place.
func FuzzState(f *testing.F) {
	f.Add(someState.encode())
	f.Add(bytes.TrimSpace(someState.encode()))
	f.Fuzz(func(t *testing.T, text []byte) {
		st, err := parseState(text)
		if err != nil {
			return
		}
		rewritten := append(st.encode(), text[min(len(text), stateSize):]...)
		if again, err := parseState(rewritten); err != nil || again != st || len(rewritten) != stateSize {
			t.Fatalf("%+v came back as %+v, %v", st, again, err)
		}
	})
}

func TestADamagedStateIsRefused(t *testing.T) {
	good := string(bytes.TrimSpace(someState.encode()))
	for want, text := range map[string]string{
		"is damaged: unexpected end": good[:20],
		"format version 2":           strings.Replace(good, `"format":1`, `"format":2`, 1),
		"format version 3":           `{"identity":[],"format":3}`,
		"its identity":               `{"format":1}`,
		"its cluster":                strings.Replace(good, "b2", "zz", 1),
		"longer than 512 bytes":      strings.Repeat(" ", stateSize) + good,
	} {
		if _, err := parseState([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
