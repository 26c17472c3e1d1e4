package sums

import (
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func TestTablesAgreeWithTheInstruction(t *testing.T) {
	data, byTables := make([]byte, BlockSize+9), newTables()
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for n := range data {
		if got, want := byTables.update(uint32(n), data[n%8:][:n/8*7]), crc32.Update(uint32(n), castagnoli, data[n%8:][:n/8*7]); got != want {
			t.Fatalf("case %d: got %#x, want %#x", n, got, want)
		}
	}
}
