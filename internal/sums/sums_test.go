package sums

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestCRCIsCastagnoli(t *testing.T) {
	if got := CRC([]byte("123456789")); got != 0xe3069283 {
		t.Fatalf("the check value is %#x", got)
	}
}

func TestShortBlockKeepsItsSumWhenPadded(t *testing.T) {
	block := make([]byte, BlockSize)
	n := copy(block, "the tail of a chunk")
	if Of(block[:n]) != Of(block) {
		t.Fatal("zeros after the data changed its sum")
	}
}

func TestHoleMatchesOnlyZeros(t *testing.T) {
	if !Hole.Matches(make([]byte, 100)) || Hole.Matches([]byte{0, 1}) {
		t.Error("a hole must match zeros, and nothing else")
	}
	if Of(nil) == Hole {
		t.Error("written zeros pass for a hole")
	}
}

func TestNoDataHasTheSumOfAHole(t *testing.T) {
	// A message followed by its inverted CRC leaves the register at zero, and
	// four bytes chosen from there reach any value: run the register backwards.
	const polynomial = 0x82f63b78
	register := ^uint32(Hole)
	for range 32 {
		if register&(1<<31) != 0 {
			register = (register^polynomial)<<1 | 1
		} else {
			register <<= 1
		}
	}
	block := make([]byte, BlockSize-4)
	block = binary.LittleEndian.AppendUint32(block, register^^CRC(block))
	if CRC(block) != uint32(Hole) {
		t.Fatalf("the forged block has CRC %#x", CRC(block))
	}
	if sum := Of(block); sum == Hole || !sum.Matches(block) {
		t.Fatalf("its sum is %#x", sum)
	}
}

func TestListsCoverEveryByte(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	r := rand.New(source)
	for range 500 {
		offset, data := r.IntN(3)*BlockSize+r.IntN(2)*r.IntN(BlockSize), make([]byte, 1+r.IntN(4*BlockSize))
		_, _ = source.Read(data)
		pieces := map[int][]byte{}
		for i, b := range data {
			block := (offset+i)/BlockSize - offset/BlockSize
			pieces[block] = append(pieces[block], b)
		}
		l := Compute(data, offset)
		if l.Len() != len(pieces) || Count(offset, len(data)) != len(pieces) || !l.Matches(data, offset) {
			t.Fatalf("%d bytes at %d: %d sums for %d pieces, or no match", len(data), offset, l.Len(), len(pieces))
		}
		for i, piece := range pieces {
			if l.At(i) != Of(piece) {
				t.Fatalf("%d bytes at %d: sum %d is wrong", len(data), offset, i)
			}
		}
		if l[:len(l)-1].Matches(data, offset) || slices.Concat(l, l).Matches(data, offset) {
			t.Fatal("a list of the wrong length matches")
		}
		if data[r.IntN(len(data))] ^= 1 << r.IntN(8); l.Matches(data, offset) {
			t.Fatalf("%d bytes at %d: a flipped bit went unseen", len(data), offset)
		}
	}
	if Compute(nil, 7).Len() != 0 {
		t.Error("no data has sums")
	}
}
