package thput

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
)

const (
	stampSize  = 8
	stampEvery = 4096
	create     = os.O_WRONLY | os.O_CREATE | os.O_TRUNC
)

// stream writes, reads and checks files of one content: a random block, repeated,
// with each 4 KiB of it stamped with its offset. So no two blocks or pages are
// alike, within a file or between streams, and a block costs next to nothing to make.
type stream struct {
	files fileSystem
	sync  bool
	seed  uint64
	// out holds the content between its stamps throughout; in takes reads.
	out, in []byte
}

func newStream(files fileSystem, memory []byte, sync bool) *stream {
	half := len(memory) / 2
	s := &stream{files: files, sync: sync, seed: rand.Uint64(), out: memory[:half], in: memory[half:]}
	_, _ = rand.NewChaCha8([32]byte(binary.LittleEndian.AppendUint64(make([]byte, 24), s.seed))).Read(s.out) // never fails
	return s
}

// block returns what a file of that size holds at offset, until the next call.
func (s *stream) block(offset, size int64) []byte {
	for i := 0; i+stampSize <= len(s.out); i += stampEvery {
		binary.LittleEndian.PutUint64(s.out[i:], s.seed+uint64(offset)+uint64(i))
	}
	return s.out[:min(int64(len(s.out)), size-offset)]
}

func (s *stream) closeWritten(f file, err error) error {
	if err == nil && s.sync {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

func (s *stream) write(ctx context.Context, name string, size int64) error {
	f, err := s.files.open(ctx, name, create)
	if err != nil {
		return err
	}
	for offset := int64(0); offset < size && err == nil; offset += int64(len(s.out)) {
		if err = ctx.Err(); err == nil {
			_, err = f.Write(s.block(offset, size))
		}
	}
	return s.closeWritten(f, err)
}

// read passes each block to use, and fails unless the file has exactly that size.
func (s *stream) read(ctx context.Context, name string, size int64, use func(offset int64, block []byte) error) error {
	f, err := s.files.open(ctx, name, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	for offset := int64(0); offset < size; offset += int64(len(s.in)) {
		block := s.in[:min(int64(len(s.in)), size-offset)]
		if n, err := io.ReadFull(f, block); err != nil {
			return fmt.Errorf("%s: after %d of %d bytes: %w", name, offset+int64(n), size, err)
		}
		if err := use(offset, block); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if n, err := f.Read(s.in); n > 0 {
		return fmt.Errorf("%s is longer than the %d bytes that were written", name, size)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func discard(int64, []byte) error { return nil }

func (s *stream) copy(ctx context.Context, from, to string, size int64) error {
	f, err := s.files.open(ctx, to, create)
	if err != nil {
		return err
	}
	return s.closeWritten(f, s.read(ctx, from, size, func(_ int64, block []byte) error {
		_, err := f.Write(block)
		return err
	}))
}

func (s *stream) verify(ctx context.Context, name string, size int64) error {
	if err := s.files.uncache(name); err != nil {
		return err
	}
	// Blocks differ only in their stamps, so what an earlier read left could pass for the next.
	clear(s.in)
	return s.read(ctx, name, size, func(offset int64, got []byte) error {
		defer clear(got)
		want := s.block(offset, size)
		if bytes.Equal(got, want) {
			return nil
		}
		i := 0
		for got[i] == want[i] {
			i++
		}
		return fmt.Errorf("%s: byte %d reads as %#02x, but %#02x was written", name, offset+int64(i), got[i], want[i])
	})
}
