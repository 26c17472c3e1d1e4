package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

// smallChunk is the longest whose data is fetched from the disk together with its header.
const smallChunk = 64 << 10

// Chunk is one open chunk. A caller that changes blocks holds their range
// lock; one that needs data and sums to agree holds it shared. The order of
// locks is range, then syncing, then mu.
type Chunk struct {
	store  *Store
	id     id.Chunk
	ranges ranges

	users int
	rest  rest

	// checkedFor is the latest grant for which the file was seen to have its name.
	checkedFor atomic.Uint64

	syncing sync.Mutex
	// synced is the value of changes that is on disk; the name is if named.
	synced uint64
	named  disk.File

	mu     sync.Mutex
	loaded bool
	name   Name
	// file is nil while there is none. Readers may still use a retired one.
	file    disk.File
	retired []disk.File
	// table has a sum for each block up to length.
	table          sums.List
	length, blocks int
	allocated      int64
	changes        uint64
	digest         uint64
	digestAt       uint64
	// served counts the blocks whose sums were asked for, as each transfer does.
	served int
	// damage, if set, makes the whole copy unusable.
	damage error
}

// State describes a copy.
type State struct {
	Length, Blocks int
	// Digest is equal for copies with equal length and sums.
	Digest uint64
}

func (c *Chunk) damaged(format string, args ...any) error {
	return fault.Of(fault.Damaged, "chunk %v: %s", c.id, fmt.Sprintf(format, args...))
}

// ioError says what a failure of the local disk means to a caller.
func (c *Chunk) ioError(err error) error {
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case syscall.ENOSPC, syscall.EDQUOT:
		return fault.Of(fault.Full, "%v", err)
	case syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM:
		return fault.Of(fault.Again, "%v", err)
	default:
		return c.damaged("%v", err)
	}
}

func (c *Chunk) loadOnce(name Name) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.name.Mebibytes == 0 {
		c.name = name
	}
	if c.loaded {
		return nil
	}
	return c.load()
}

// Reload forgets what is cached, and looks at the disk again. The caller holds
// the whole chunk.
func (c *Chunk) Reload() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.load()
}

// Recheck notices, once for each grant, a file that was deleted while open.
func (c *Chunk) Recheck(grant id.Serial) error {
	if c.checkedFor.Swap(uint64(grant)) == uint64(grant) {
		return nil
	}
	if f := c.File(); f != nil {
		if _, _, err := f.Size(); errors.Is(err, fs.ErrNotExist) {
			defer c.LockAll().Unlock()
			return c.Reload()
		}
	}
	return nil
}

func (c *Chunk) load() error {
	fileSize, err := c.openFile()
	if err != nil {
		return c.ioError(err)
	}
	c.loaded, c.table, c.length, c.blocks, c.damage = true, nil, 0, 0, nil
	c.changes++
	if c.file == nil {
		return nil
	}
	if fd, cached := c.file.Fd(); cached && fileSize > DataOffset && fileSize <= DataOffset+smallChunk {
		_ = unix.Fadvise(int(fd), DataOffset, fileSize-DataOffset, unix.FADV_WILLNEED) // only a hint
	}
	_, unnamed := readHeader(c.file, c.id)
	c.length, c.table, err = readTable(c.file, fileSize)
	if err = cmp.Or(unnamed, err); err != nil {
		c.damage = c.damaged("%v", err)
	}
	c.blocks = filled(c.table)
	return nil
}

func (c *Chunk) openFile() (size int64, err error) {
	if c.file != nil {
		if size, _, err = c.file.Size(); !errors.Is(err, fs.ErrNotExist) {
			return size, err
		}
		c.retire()
	}
	f, err := c.store.fs.Open(c.store.path(c.id), false)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	c.file = f
	size, c.allocated, err = f.Size()
	return size, err
}

func (c *Chunk) retire() {
	c.store.space.settle(0, -c.allocated)
	c.retired, c.file, c.allocated = append(c.retired, c.file), nil, 0
}

func (c *Chunk) close() {
	for _, f := range append(c.retired, c.file) {
		if f != nil {
			f.Close()
		}
	}
}

func (c *Chunk) remove() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	path := c.store.path(c.id)
	var unopened int64
	if c.file == nil && c.store.space.capacity > 0 {
		unopened = allocatedAt(path)
	}
	if err := c.store.fs.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if c.store.space.settle(0, -unopened); c.file != nil {
		c.retire()
	}
	c.store.unsynced.Delete(c.id)
	c.table, c.length, c.blocks, c.damage = nil, 0, 0, nil
	c.changes++
	return nil
}

func filled(l sums.List) (n int) {
	for i := range l.Len() {
		if l.At(i) != sums.Hole {
			n++
		}
	}
	return n
}

// File returns the chunk's file, which stays open until Release; nil if it has none.
func (c *Chunk) File() disk.File {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.file
}

// Extent returns the chunk's length and its number of blocks that are not
// holes, or why the copy is unusable.
func (c *Chunk) Extent() (length, blocks int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.length, c.blocks, c.damage
}

// State is Extent with the digest.
func (c *Chunk) State() (State, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.digestAt != c.changes {
		c.digest, c.digestAt = digest(c.length, c.table), c.changes
	}
	return State{Length: c.length, Blocks: c.blocks, Digest: c.digest}, c.damage
}

// StateOf describes a copy that has this length and these sums.
func StateOf(length int, table sums.List) State {
	return State{Length: length, Blocks: filled(table), Digest: digest(length, table)}
}

func digest(length int, table sums.List) uint64 {
	h := xxhash.New()
	_, _ = h.Write(binary.LittleEndian.AppendUint64(nil, uint64(length)))
	_, _ = h.Write(table)
	return h.Sum64()
}

// Sums returns the stored sums of the blocks that n bytes at offset touch.
// Those past the end are holes.
func (c *Chunk) Sums(offset, n int) sums.List {
	l := make(sums.List, sums.Count(offset, n)*sums.Size)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.served += l.Len()
	copy(l, c.table[min(offset/sums.BlockSize*sums.Size, len(c.table)):])
	return l
}

// Vacant reports whether n bytes at offset lie wholly in holes or past the end.
func (c *Chunk) Vacant(offset, n int) bool { return filled(c.Sums(offset, n)) == 0 }

// Seek returns the first offset, from the given one, that is in a hole or in
// data; if there is none, the length.
func (c *Chunk) Seek(offset int, hole bool) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	for block := offset / sums.BlockSize; block < c.table.Len(); block++ {
		if (c.table.At(block) == sums.Hole) == hole {
			return min(max(block*sums.BlockSize, offset), c.length)
		}
	}
	return c.length
}
