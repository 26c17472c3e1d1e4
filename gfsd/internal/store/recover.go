package store

import (
	"errors"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
)

// Recompute rebuilds the header and the sums from the data. Data and sums do
// not reach the disk together, so this is due for an unsealed chunk after an
// unclean stop. It would also bless damage, so it is due for nothing else.
// The caller holds the whole chunk.
func (c *Chunk) Recompute() error {
	defer c.account()
	f := c.File()
	if f == nil {
		return nil
	}
	length, _, _ := c.Extent()
	table := c.Sums(0, length)
	buf := pool.Scratch(pool.MaxSize)
	defer buf.Release()
	for offset := 0; offset < length; offset += pool.MaxSize {
		data := buf.B[:roundUp(min(length-offset, pool.MaxSize))]
		if err := c.ReadRaw(data, offset); err != nil {
			return err
		}
		for i := offset / sums.BlockSize; len(data) > 0; i, data = i+1, data[sums.BlockSize:] {
			if block := data[:sums.BlockSize]; table.At(i) != sums.Hole || !sums.IsZero(block) {
				table.Set(i, sums.Of(block))
			}
		}
	}
	_, err := f.WriteAt(append(encodeHeader(c.name), table...), 0)
	rest := tableOffset(table.Len())
	if err = errors.Join(err, f.Punch(rest, DataOffset-rest)); err != nil {
		return c.ioError(err)
	}
	c.store.unsynced.Delete(c.id)
	return errors.Join(c.Reload(), c.Sync())
}

// DiscardIfUnusable empties a copy that cannot be read, or whose cache may show
// what its disk lacks, so that it can be filled again. The caller holds the whole chunk.
func (c *Chunk) DiscardIfUnusable() error {
	if _, _, damage := c.Extent(); damage == nil && !c.store.syncFailed(c.id) {
		return nil
	}
	c.preserveAll()
	if err := c.remove(); err != nil {
		return c.ioError(err)
	}
	return nil
}

// Refill empties the chunk and gives it a length, with room for so many blocks.
// The caller holds all of it.
func (c *Chunk) Refill(length, blocks int) (Reservation, error) {
	c.preserveAll()
	if err := c.remove(); err != nil {
		return Reservation{}, c.ioError(err)
	}
	r := Reservation{c, int64(blocks+1) * sums.BlockSize}
	if err := c.store.space.reserve(r.bytes); err != nil {
		return Reservation{}, err
	}
	if err := c.Resize(length); err != nil {
		r.Release()
		return Reservation{}, err
	}
	return r, nil
}

// Sync puts the chunk on disk. Once it has failed, it keeps failing until
// the chunk is recomputed or removed.
func (c *Chunk) Sync() error {
	c.syncing.Lock()
	defer c.syncing.Unlock()
	c.mu.Lock()
	f, changes := c.file, c.changes
	c.mu.Unlock()
	if c.store.syncFailed(c.id) {
		return c.damaged("an earlier sync failed")
	}
	if f == nil || c.synced == changes {
		return nil
	}
	err := f.Sync()
	if err == nil && c.named != f {
		// For want of a descriptor the directory was not even opened, and nothing is lost.
		if err = c.store.fs.SyncDir(filepath.Dir(c.store.path(c.id))); errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
			return c.ioError(err)
		}
	}
	if err != nil {
		c.store.unsynced.Store(c.id, true)
		return c.damaged("sync: %v", err)
	}
	c.synced, c.named = changes, f
	return nil
}

// syncAllFrom is the number of chunks from which one sync of the whole file
// system is cheaper than one each. If it fails, those tell which chunks it hit.
const syncAllFrom = 32

// Sync puts chunks on disk, and returns those for which that failed.
func (s *Store) Sync(chunks []id.Chunk) (failed []id.Chunk, err error) {
	if len(chunks) >= syncAllFrom && s.fs.SyncAll(s.dir) == nil {
		return slices.DeleteFunc(chunks, func(c id.Chunk) bool { return !s.syncFailed(c) }), nil
	}
	for _, chunk := range chunks {
		c := s.hold(chunk)
		// A chunk that is not open must not be loaded without its name.
		if err = c.openForSync(); err == nil {
			err = c.Sync()
		}
		if c.Release(); fault.KindOf(err) == fault.Again {
			return nil, err
		} else if err != nil {
			failed = append(failed, chunk)
		}
	}
	return failed, nil
}

func (c *Chunk) openForSync() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.file == nil && !c.loaded {
		c.changes++
		if _, err := c.openFile(); err != nil {
			return c.ioError(err)
		}
	}
	return nil
}

func (s *Store) syncFailed(chunk id.Chunk) bool {
	_, failed := s.unsynced.Load(chunk)
	return failed
}
