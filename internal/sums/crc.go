package sums

import (
	"encoding/binary"
	"hash/crc32"
	"sync"
	"time"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// update continues a CRC32C in the faster of two ways. The processor's own
// instruction wins tenfold, except under an emulator, where it loses.
var update = sync.OnceValue(func() func(uint32, []byte) uint32 {
	byInstruction := func(crc uint32, b []byte) uint32 { return crc32.Update(crc, castagnoli, b) }
	// No real processor needs this long for a block, so those never build the tables.
	const suspicious = 10 * time.Microsecond
	if took := fastest(byInstruction); took > suspicious {
		if byTables := newTables().update; fastest(byTables) < took {
			return byTables
		}
	}
	return byInstruction
})

func fastest(update func(uint32, []byte) uint32) time.Duration {
	best := time.Hour
	for range 8 {
		start := time.Now()
		update(0, zeros[:])
		best = min(best, time.Since(start))
	}
	return best
}

// tables give the CRC of a byte that is followed by 0 to 7 zeros.
type tables [8][256]uint32

func newTables() *tables {
	t := &tables{0: *castagnoli}
	for shift := 1; shift < len(t); shift++ {
		for b, crc := range t[shift-1] {
			t[shift][b] = crc>>8 ^ t[0][byte(crc)]
		}
	}
	return t
}

func (t *tables) update(crc uint32, b []byte) uint32 {
	step := func(crc uint32, b []byte) uint32 {
		w := binary.LittleEndian.Uint64(b) ^ uint64(crc)
		return t[7][byte(w)] ^ t[6][byte(w>>8)] ^ t[5][byte(w>>16)] ^ t[4][byte(w>>24)] ^
			t[3][byte(w>>32)] ^ t[2][byte(w>>40)] ^ t[1][byte(w>>48)] ^ t[0][w>>56]
	}
	for crc = ^crc; len(b) >= 32; b = b[32:] {
		crc = step(step(step(step(crc, b), b[8:]), b[16:]), b[24:])
	}
	for _, next := range b {
		crc = crc>>8 ^ t[0][byte(crc)^next]
	}
	return ^crc
}
