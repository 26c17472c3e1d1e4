// Package parity encodes a write as its difference from the old data, after
// PRINS (parity replication in IP-network storages). Most overwrites change few
// bytes, so old XOR new is mostly zeros.
//
// A delta is one byte for its form, then a list of runs, plain or compressed.
// A run is a count of bytes to skip, a count of bytes that follow, both as
// uvarints, and those bytes of the XOR.
package parity

import (
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"math/bits"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/furrowfs/furrow/internal/pool"
)

const (
	plainRuns byte = iota
	compressedRuns
)

// compressFrom is the size below which zstd's framing outweighs its gain.
const compressFrom = 48

// An encoder keeps its window and as much again in tables, for good.
const window, maxEncoders = 1 << 20, 16

// ErrMalformed means that a payload was not made by this package.
var ErrMalformed = errors.New("the encoded write is malformed")

// Neither constructor fails, given valid options.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(window), zstd.WithSingleSegment(true),
			zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), maxEncoders)))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(pool.MaxSize), zstd.WithDecodeAllCapLimit(true))
		return d
	})
)

// Compress appends the compressed form of data to dst.
func Compress(dst, data []byte) []byte { return encoder().EncodeAll(data, dst) }

// Decompress fills dst exactly.
func Decompress(dst, payload []byte) error {
	out, err := decoder().DecodeAll(payload, dst[:0])
	if err != nil || len(out) != len(dst) {
		return ErrMalformed
	}
	copy(dst, out)
	return nil
}

// Encode returns the delta from old to data, in dst if that has room. It
// overwrites old. It gives up, returning nil, when the runs alone would exceed
// limit, which is at most pool.MaxSize. Compressing costs time and saves bytes.
func Encode(dst, old, data []byte, limit int, compress bool) []byte {
	xor := old[:subtle.XORBytes(old, old, data)]
	delta := dst[:0]
	delta = append(delta, plainRuns)
	for done := 0; ; {
		start := nextChange(xor, done)
		if start == len(xor) {
			break
		}
		end := runEnd(xor, start)
		delta = binary.AppendUvarint(binary.AppendUvarint(delta, uint64(start-done)), uint64(end-start))
		if len(delta)+end-start > limit {
			return nil
		}
		delta, done = append(delta, xor[start:end]...), end
	}
	if compress && len(delta) >= compressFrom {
		if packed := Compress(xor[:0], delta[1:]); len(packed) < len(delta)-1 {
			return append(append(delta[:0], compressedRuns), packed...)
		}
	}
	return delta
}

// nextChange returns the index of the first byte other than zero from i on.
func nextChange(xor []byte, i int) int {
	le := binary.LittleEndian
	for ; i+32 <= len(xor); i += 32 {
		if w := xor[i : i+32]; le.Uint64(w)|le.Uint64(w[8:])|le.Uint64(w[16:])|le.Uint64(w[24:]) != 0 {
			break
		}
	}
	for i < len(xor) && xor[i] == 0 {
		i++
	}
	return i
}

// runEnd returns where the run that starts at i ends: before eight zeros, as a
// shorter gap costs about as much to describe as to send.
func runEnd(xor []byte, i int) int {
	for i+8 <= len(xor) {
		w := binary.LittleEndian.Uint64(xor[i:])
		if w == 0 {
			return i
		}
		i += 8 - bits.LeadingZeros64(w)/8
	}
	end := len(xor)
	for end > i && xor[end-1] == 0 {
		end--
	}
	return end
}

// Apply turns the old data in buf into the new. After an error, or with the
// wrong old data, buf holds nonsense: the caller must check the result.
func Apply(buf, delta []byte) error {
	if len(delta) == 0 || delta[0] > compressedRuns {
		return ErrMalformed
	}
	runs := delta[1:]
	if delta[0] == compressedRuns {
		scratch := pool.Scratch(min(2*len(buf), pool.MaxSize))
		defer scratch.Release()
		var err error
		if runs, err = decoder().DecodeAll(runs, scratch.B[:0]); err != nil {
			return ErrMalformed
		}
	}
	for len(runs) > 0 {
		skip, n := binary.Uvarint(runs)
		if n <= 0 || skip > uint64(len(buf)) {
			return ErrMalformed
		}
		buf, runs = buf[skip:], runs[n:]
		length, n := binary.Uvarint(runs)
		if n <= 0 || length > uint64(min(len(buf), len(runs)-n)) {
			return ErrMalformed
		}
		subtle.XORBytes(buf, buf[:length], runs[n:][:length])
		buf, runs = buf[length:], runs[n+int(length):]
	}
	return nil
}
