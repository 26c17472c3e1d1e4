// Package sums computes the checksums that travel with data and rest beside it.
//
// A range of a chunk is split into pieces at multiples of BlockSize. A piece's
// sum is the CRC32C of its bytes followed by zeros up to BlockSize, so the
// short last block of a chunk keeps its sum when the chunk grows.
package sums

import (
	"bytes"
	"encoding/binary"
)

// BlockSize is the number of bytes that one sum covers.
const BlockSize = 4096

// Size is the number of bytes that one sum takes in a List.
const Size = 4

// Sum is the checksum of one piece.
type Sum uint32

// Hole stands for a block that was never written, or was punched. It reads as
// zeros. No data has this sum.
const Hole Sum = 0

var zeros [BlockSize]byte

// CRC returns the plain CRC32C of b.
func CRC(b []byte) uint32 { return update()(0, b) }

// Of returns the sum of one piece.
func Of(piece []byte) Sum {
	crc := CRC(piece)
	if len(piece) < BlockSize {
		crc = update()(crc, zeros[len(piece):])
	}
	if Sum(crc) == Hole {
		return ^Hole
	}
	return Sum(crc)
}

// IsZero reports whether a piece holds only zeros.
func IsZero(piece []byte) bool { return bytes.Equal(piece, zeros[:len(piece)]) }

// Matches reports whether piece has the sum s.
func (s Sum) Matches(piece []byte) bool {
	if s == Hole {
		return IsZero(piece)
	}
	return s == Of(piece)
}

// List is a sequence of sums, in their wire and disk form.
type List []byte

// Len returns the number of sums.
func (l List) Len() int { return len(l) / Size }

// At returns the ith sum.
func (l List) At(i int) Sum { return Sum(binary.LittleEndian.Uint32(l[i*Size:])) }

// Set replaces the ith sum.
func (l List) Set(i int, s Sum) { binary.LittleEndian.PutUint32(l[i*Size:], uint32(s)) }

// Count returns how many blocks the n bytes at offset touch.
func Count(offset, n int) int {
	if n == 0 {
		return 0
	}
	return (offset+n-1)/BlockSize - offset/BlockSize + 1
}

// Compute returns the sums of data, which lies at offset in its chunk.
func Compute(data []byte, offset int) List {
	l := make(List, Count(offset, len(data))*Size)
	for i, room := 0, BlockSize-offset%BlockSize; len(data) > 0; i, room = i+1, BlockSize {
		n := min(room, len(data))
		l.Set(i, Of(data[:n]))
		data = data[n:]
	}
	return l
}

// Matches reports whether l holds the sums of data, which lies at offset.
func (l List) Matches(data []byte, offset int) bool {
	if len(l) != Count(offset, len(data))*Size {
		return false
	}
	for i, room := 0, BlockSize-offset%BlockSize; len(data) > 0; i, room = i+1, BlockSize {
		n := min(room, len(data))
		if !l.At(i).Matches(data[:n]) {
			return false
		}
		data = data[n:]
	}
	return true
}
