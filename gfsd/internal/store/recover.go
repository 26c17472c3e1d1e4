package store

import (
	"errors"
	"path/filepath"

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
	c.syncing.Lock()
	c.syncErr = nil
	c.syncing.Unlock()
	return errors.Join(c.Reload(), c.Sync())
}

// DiscardIfUnusable empties a copy that cannot be read, or whose cache may show
// what its disk lacks, so that it can be filled again. The caller holds the whole chunk.
func (c *Chunk) DiscardIfUnusable() error {
	c.syncing.Lock()
	defer c.syncing.Unlock()
	if _, _, damage := c.Extent(); damage == nil && c.syncErr == nil {
		return nil
	}
	if err := c.remove(); err != nil {
		return c.ioError(err)
	}
	c.syncErr = nil
	return nil
}

// Sync puts the chunk on disk. Once it has failed, it keeps failing until
// Recompute: the kernel reports a lost write only once.
func (c *Chunk) Sync() error {
	c.syncing.Lock()
	defer c.syncing.Unlock()
	c.mu.Lock()
	f, changes := c.file, c.changes
	c.mu.Unlock()
	if f == nil || c.syncErr != nil || c.synced == changes {
		return c.syncErr
	}
	err := f.Sync()
	if err == nil && c.named != f {
		err = c.store.fs.SyncDir(filepath.Dir(c.store.path(c.id)))
	}
	if err != nil {
		c.syncErr = c.damaged("sync: %v", err)
		return c.syncErr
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
		return s.knownFailures(chunks), nil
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

func (s *Store) knownFailures(chunks []id.Chunk) (failed []id.Chunk) {
	for _, chunk := range chunks {
		c := s.hold(chunk)
		c.syncing.Lock()
		if c.syncErr != nil {
			failed = append(failed, chunk)
		}
		c.syncing.Unlock()
		c.Release()
	}
	return failed
}
