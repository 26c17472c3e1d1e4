package testcluster

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
)

// File is an open file, of a mount or of package client.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
	Truncate(size int64) error
}

// Edit makes one random change to a file and to its model, or compares a part of the two.
func Edit(f File, model []byte, luck *rand.Rand) error {
	at, n := luck.IntN(len(model)), 1+luck.IntN(1<<luck.IntN(21))
	switch choice := luck.IntN(20); {
	case choice == 0:
		clear(model[len(model)-min(n, len(model)):])
		return errors.Join(f.Truncate(int64(len(model)-min(n, len(model)))), f.Truncate(int64(len(model))))
	case choice < 3:
		return f.Sync()
	case choice < 12:
		_, err := f.WriteAt(model[at:][:copy(model[at:], Bytes(luck.Uint64(), n))], int64(at))
		return err
	}
	got := make([]byte, min(n, len(model)-at))
	_, err := f.ReadAt(got, int64(at))
	if err == nil && !bytes.Equal(got, model[at:][:len(got)]) {
		err = fmt.Errorf("%d bytes at %d are wrong", len(got), at)
	}
	return err
}
