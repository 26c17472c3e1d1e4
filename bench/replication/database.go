package replication

import (
	"encoding/binary"
	"iter"
	"math/rand/v2"

	"github.com/furrowfs/furrow/internal/size"
)

// A page is a log position and a checksum, then rows. A row is a key, a
// transaction id, a balance, a time, a note of letters, and blanks.
const (
	tableBytes  = 4 * size.MiB
	pageHeader  = 24
	rowBytes    = 128
	noteAt      = 32
	noteLetters = 48
	maxRows     = 4
)

// database imitates a table under short transactions. Before a page is written,
// one to maxRows of its rows get a new transaction id, balance and time, and one
// in four of those a new note. So the change does not grow with the page.
func database(seed uint64, writes int) workload {
	le := binary.LittleEndian
	return func(block int) ([]byte, iter.Seq2[int, []byte]) {
		random, pages, rows := seeded(seed), tableBytes/block, (block-pageHeader)/rowBytes
		table := make([]byte, pages*block)
		row := func(page, i int) []byte { return table[page*block+pageHeader+i*rowBytes:][:rowBytes] }
		var transaction, clock uint64
		update := func(page int, r []byte) {
			transaction, clock = transaction+1, clock+random.Uint64N(100_000)
			le.PutUint64(table[page*block:], transaction*rowBytes)
			le.PutUint32(table[page*block+8:], random.Uint32())
			le.PutUint64(r[8:], transaction)
			le.PutUint64(r[16:], le.Uint64(r[16:])+random.Uint64N(10_000))
			le.PutUint64(r[24:], clock)
		}
		for n := range pages * rows {
			r := row(n/rows, n%rows)
			le.PutUint64(r, uint64(n))
			update(n/rows, r)
			writeNote(r, random)
		}
		return table, func(yield func(int, []byte) bool) {
			for range writes {
				page := random.IntN(pages)
				for range 1 + random.IntN(maxRows) {
					r := row(page, random.IntN(rows))
					if update(page, r); random.IntN(4) == 0 {
						writeNote(r, random)
					}
				}
				if !yield(page*block, table[page*block:][:block]) {
					return
				}
			}
		}
	}
}

func writeNote(row []byte, random *rand.Rand) {
	for i := range row[noteAt:] {
		if row[noteAt+i] = ' '; i < noteLetters {
			row[noteAt+i] = 'a' + byte(random.IntN(26))
		}
	}
}
