// Package pebblekv keeps a kv.Store in a local directory, with Pebble.
package pebblekv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/kv"
)

// Open opens or creates the store in dir. Pebble's lock on the directory is
// the fence. A nil fs is the real file system.
func Open(dir string, fs vfs.FS, log *slog.Logger) (kv.Store, error) {
	options := &pebble.Options{
		FS:     fs,
		Logger: logger{log},
		// Named, so that a newer Pebble does not change the format unasked.
		FormatMajorVersion: pebble.FormatWALSyncChunks,
		// The kernel caches the files. This cache is for indexes, filters and what
		// is hot; a larger one would spend more on touching new memory than it saves.
		CacheSize:             96 << 20,
		MemTableSize:          16 << 20,
		L0StopWritesThreshold: 64,
	}
	for i := range options.Levels {
		options.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
		options.Levels[i].BlockSize, options.Levels[i].IndexBlockSize = 4<<10, 256<<10
	}
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, fmt.Errorf("open the metadata store in %s: %w", dir, err)
	}
	return &store{reader{db}, db, dir}, nil
}

type reader struct{ source pebble.Reader }

func (r reader) Get(_ context.Context, key []byte) ([]byte, bool, error) {
	value, closer, err := r.source.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, err
	}
	return bytes.Clone(value), true, closer.Close()
}

func (r reader) Scan(_ context.Context, from, to []byte, limit int) ([]kv.Pair, error) {
	if bytes.Compare(from, to) >= 0 {
		return nil, nil
	}
	if len(from) == 0 {
		from = nil // under the race detector, Pebble panics on an empty bound
	}
	it, err := r.source.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return nil, err
	}
	var pairs []kv.Pair
	for ok := limit > 0 && it.First(); ok; ok = len(pairs) < limit && it.Next() {
		pairs = append(pairs, kv.Pair{Key: bytes.Clone(it.Key()), Value: bytes.Clone(it.Value())})
	}
	return pairs, it.Close()
}

func (r reader) Close() error { return r.source.Close() }

type store struct {
	reader
	db  *pebble.DB
	dir string
}

// GetAll seeks in order, so that keys in one block share the search for it.
func (s *store) GetAll(_ context.Context, keys [][]byte) ([]kv.Pair, error) {
	it, err := s.db.NewIter(nil)
	if err != nil {
		return nil, err
	}
	pairs := make([]kv.Pair, 0, len(keys))
	for _, key := range slices.SortedFunc(slices.Values(keys), bytes.Compare) {
		if it.SeekPrefixGE(key) {
			pairs = append(pairs, kv.Pair{Key: bytes.Clone(key), Value: bytes.Clone(it.Value())})
		}
		// The next seek would forget it.
		if it.Error() != nil {
			break
		}
	}
	return pairs, it.Close()
}

func (s *store) Commit(_ context.Context, changes []kv.Change) error {
	batch := s.db.NewBatch()
	defer batch.Close()
	for _, c := range changes {
		var err error
		if c.Delete {
			err = batch.Delete(c.Key, nil)
		} else {
			err = batch.Set(c.Key, c.Value, nil)
		}
		if err != nil {
			return err
		}
	}
	return batch.Commit(pebble.Sync)
}

func (s *store) Full() bool {
	const reserve = 128 << 20
	space, err := disk.SpaceOf(s.dir)
	return err == nil && space.Free < min(reserve, space.Total/200)
}

func (s *store) Limit() kv.Size { return kv.Size{Changes: 1 << 16, Bytes: 8 << 20} }

func (s *store) View(context.Context) (kv.View, error) { return reader{s.db.NewSnapshot()}, nil }

type logger struct{ log *slog.Logger }

func (l logger) Infof(format string, args ...any) {
	l.log.Debug("pebble", "detail", fmt.Sprintf(format, args...))
}

func (l logger) Errorf(format string, args ...any) {
	l.log.Error("pebble", "detail", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble calls it when it can no longer keep its log.
func (l logger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	os.Exit(1)
}
