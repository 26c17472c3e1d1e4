// Package dump is the format of a metadata dump: the pairs of a kv store, in order,
// in a stream of checksummed frames. docs/formats.md describes it.
package dump

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/furrowfs/furrow/internal/kv"
)

// Version is that of the format.
const Version = 1

const (
	magic = "FURROWMD"
	// A frame of pairs is closed once it has frameBytes. No record of gfmd's comes near maxPair.
	frameBytes = 512 << 10
	maxPair    = kv.MaxBytes
	maxFrame   = 2 << 20
	// End is above every key.
	End = "\xff"
)

// kind is the first byte of a frame.
type kind byte

const (
	kindHeader kind = 'H'
	kindPairs  kind = 'P'
	kindEnd    kind = 'E'
)

// frameHead is the size of a frame's kind and length.
const frameHead = 5

func preamble() []byte { return binary.LittleEndian.AppendUint32([]byte(magic), Version) }

// chain is the checksum of all frames so far, so that none can be lost, repeated,
// moved or taken from another dump.
type chain [sha256.Size]byte

func newChain() chain { return sha256.Sum256(preamble()) }

func (c *chain) add(frame []byte) {
	h := sha256.New()
	h.Write(c[:])
	h.Write(frame)
	h.Sum(c[:0])
}

// seal returns the next frame.
func (c *chain) seal(k kind, body []byte) []byte {
	frame := make([]byte, 0, frameHead+len(body)+len(c))
	frame = append(binary.LittleEndian.AppendUint32(append(frame, byte(k)), uint32(len(body))), body...)
	c.add(frame)
	return append(frame, c[:]...)
}

// These fail only for bad options.
var (
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(frameBytes), zstd.WithEncoderCRC(false))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxFrame))
		return d
	})
)
