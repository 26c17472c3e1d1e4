package store

import (
	"errors"
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
)

// BlockHash tells blocks apart where a CRC cannot: blocks that end in their own
// CRC32C, as those of many file formats do, all have the same one.
type BlockHash = uint64

// The hashes that no data has.
const (
	DamagedBlock BlockHash = iota
	HoleBlock
)

// ReadRaw fills buf from offset without checking. Bytes past the end are zeros.
func (c *Chunk) ReadRaw(buf []byte, offset int) error {
	n := 0
	if f := c.File(); f != nil {
		var err error
		if n, err = f.ReadAt(buf, DataOffset+int64(offset)); err != nil && !errors.Is(err, io.EOF) {
			return c.damaged("%v", err)
		}
	}
	clear(buf[n:])
	return nil
}

// Read fills buf from offset, checks it, and returns the sums of its pieces.
// The caller holds the range, at least shared.
func (c *Chunk) Read(buf []byte, offset int) (sums.List, error) {
	if err := c.ReadRaw(buf, offset); err != nil {
		return nil, err
	}
	list := c.Sums(offset, len(buf))
	for i := 0; len(buf) > 0; i++ {
		start := offset - offset%sums.BlockSize
		piece := buf[:min(len(buf), start+sums.BlockSize-offset)]
		if len(piece) < sums.BlockSize {
			// The stored sum covers more than the piece. The piece is taken
			// again from the block that is checked.
			var block [sums.BlockSize]byte
			if err := c.readBlock(&block, start); err != nil {
				return nil, err
			}
			if copy(piece, block[offset-start:]); list.At(i) != sums.Hole {
				list.Set(i, sums.Of(piece))
			}
		} else if !list.At(i).Matches(piece) {
			return nil, c.mismatch(start)
		}
		buf, offset = buf[len(piece):], offset+len(piece)
	}
	return list, nil
}

func (c *Chunk) readBlock(block *[sums.BlockSize]byte, start int) error {
	if err := c.ReadRaw(block[:], start); err != nil {
		return err
	}
	if !c.Sums(start, 1).At(0).Matches(block[:]) {
		return c.mismatch(start)
	}
	return nil
}

func (c *Chunk) mismatch(start int) error {
	return c.damaged("the block at %d does not match its checksum", start)
}

// Hashes reads count blocks, at most pool.MaxSize bytes, and returns their hashes.
func (c *Chunk) Hashes(first, count int) []BlockHash {
	offset, n := first*sums.BlockSize, count*sums.BlockSize
	defer c.RLock(offset, n).Unlock()
	buf := pool.Scratch(n)
	defer buf.Release()
	hashes, list := make([]BlockHash, count), c.Sums(offset, n)
	if _, _, err := c.Extent(); err != nil {
		return hashes
	}
	whole := c.ReadRaw(buf.B, offset) == nil
	for i := range hashes {
		block := buf.B[i*sums.BlockSize:][:sums.BlockSize]
		switch {
		case !whole && c.ReadRaw(block, offset+i*sums.BlockSize) != nil, !list.At(i).Matches(block):
		case list.At(i) == sums.Hole:
			hashes[i] = HoleBlock
		default:
			hashes[i] = max(xxhash.Sum64(block), HoleBlock+1)
		}
	}
	return hashes
}

// Verify reads the whole chunk from its file and checks it. Writes may go on.
func (c *Chunk) Verify() (State, error) {
	held := c.LockAll()
	err := c.Reload()
	held.Unlock()
	if err != nil {
		return State{}, err
	}
	return c.readAll(func(buf []byte, offset int) (sums.List, error) {
		defer c.RLock(offset, len(buf)).Unlock()
		return c.Read(buf, offset)
	})
}

// readAll passes over the chunk with read, until that fails.
func (c *Chunk) readAll(read func(buf []byte, offset int) (sums.List, error)) (State, error) {
	buf := pool.Scratch(pool.MaxSize)
	defer buf.Release()
	state, err := c.State()
	for offset := 0; err == nil && offset < state.Length; offset += pool.MaxSize {
		_, err = read(buf.B[:min(state.Length-offset, pool.MaxSize)], offset)
	}
	return state, err
}
