package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

// A chunk file is a header, a table with one sum for each block, a gap, and
// the data. The gap is a hole, and takes no space.
const (
	chunkMagic = "FURROWCK"
	// A header of another version counts as damage, which is mended. So a release that
	// raises chunkFormat must first raise stateFormat, to keep this one out of the directory.
	chunkFormat = 1
	headerSize  = 64
	// DataOffset is where a chunk's first byte lies in its file.
	DataOffset = 2 << 20
	// MaxLength is the largest chunk.
	MaxLength = 1 << 30
)

func encodeHeader(name Name) []byte {
	le := binary.LittleEndian
	b := le.AppendUint32(le.AppendUint32([]byte(chunkMagic), chunkFormat), sums.BlockSize)
	b = le.AppendUint64(le.AppendUint64(append(b, name.ID[:]...), uint64(name.Ino)), uint64(name.Index))
	b = le.AppendUint32(b, name.Mebibytes)
	b = append(b, make([]byte, headerSize-4-len(b))...)
	return le.AppendUint32(b, sums.CRC(b))
}

func readHeader(f io.ReaderAt, want id.Chunk) (Name, error) {
	name, err := parseHeader(f)
	if err == nil && name.ID != want {
		return Name{}, fmt.Errorf("its file holds chunk %v", name.ID)
	}
	return name, err
}

func parseHeader(f io.ReaderAt) (Name, error) {
	le := binary.LittleEndian
	b := make([]byte, headerSize)
	if _, err := f.ReadAt(b, 0); err != nil {
		return Name{}, fmt.Errorf("its header is unreadable: %w", err)
	}
	switch {
	case string(b[:8]) != chunkMagic || le.Uint32(b[headerSize-4:]) != sums.CRC(b[:headerSize-4]):
		return Name{}, errors.New("its header is damaged")
	case le.Uint32(b[8:]) != chunkFormat:
		return Name{}, fmt.Errorf("it has format version %d; this build reads version %d", le.Uint32(b[8:]), chunkFormat)
	case le.Uint32(b[12:]) != sums.BlockSize:
		return Name{}, fmt.Errorf("it has blocks of %d bytes; this build reads blocks of %d", le.Uint32(b[12:]), sums.BlockSize)
	}
	return Name{ID: id.ChunkOf(b[16:32]), Ino: id.Ino(le.Uint64(b[32:])), Index: id.Index(le.Uint64(b[40:])), Mebibytes: le.Uint32(b[48:])}, nil
}

// tableOffset is where a block's sum lies in the file.
func tableOffset(block int) int64 { return headerSize + int64(block)*sums.Size }

// readTable returns the length of the chunk in a file of some size, and its sums.
// The table has its full length even after an error.
func readTable(f io.ReaderAt, fileSize int64) (length int, table sums.List, err error) {
	length = int(min(max(fileSize-DataOffset, 0), MaxLength))
	table = make(sums.List, sums.Count(0, length)*sums.Size)
	_, err = f.ReadAt(table, headerSize)
	return length, table, err
}
