package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/pool"
	"github.com/furrowfs/furrow/internal/sums"
)

var errOther = fault.New(syscall.ENOENT, "the copy is gone, or has other content")

// source is a chunk's file, from which a copy is taken.
type source struct {
	disk.File
	path string
	// name is zero if the header is damaged.
	name   Name
	length int
	table  sums.List
}

func (src *source) state() State { return StateOf(src.length, src.table) }

func (s *Store) openSource(path string) (*source, error) {
	f, err := s.fs.Open(path, false)
	if err != nil {
		return nil, err
	}
	size, _, err := f.Size()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	src := &source{File: f, path: path}
	if src.length, src.table, err = readTable(f, size); err == nil {
		src.name, _ = parseHeader(f)
	}
	return src, nil
}

// openContent gives errOther unless there is a file with the digest.
func (s *Store) openContent(path string, digest uint64) (*source, error) {
	src, err := s.openSource(path)
	if err == nil && src.state().Digest != digest {
		err = errors.Join(errOther, src.Close())
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errOther
	}
	return src, err
}

func (s *Store) openAsideFile(file AsideFile, digest uint64) (*source, error) {
	for _, b := range s.aside.all() {
		if b.number == file.Batch {
			return s.openContent(s.asidePath(b, file.ID), digest)
		}
	}
	return nil, errOther
}

// intactTo reports whether the blocks that hold the first bytes match their sums.
func (src *source) intactTo(length int) bool {
	buf := pool.Scratch(pool.MaxSize)
	defer buf.Release()
	for offset, end := 0, min(roundUp(length), src.length); offset < end; offset += pool.MaxSize {
		data := buf.B[:min(end-offset, pool.MaxSize)]
		list := src.table[offset/sums.BlockSize*sums.Size:][:sums.Count(0, len(data))*sums.Size]
		if n, _ := src.ReadAt(data, DataOffset+int64(offset)); n < len(data) || !list.Matches(data, offset) {
			return false
		}
	}
	return true
}

// shorten makes src stand for its first bytes alone.
func (src *source) shorten(length int) error {
	whole := src.length
	src.length, src.table = length, src.table[:sums.Count(0, length)*sums.Size]
	last, rest := src.table.Len()-1, length%sums.BlockSize
	if length == whole || rest == 0 || src.table.At(last) == sums.Hole {
		return nil
	}
	tail := make([]byte, rest)
	_, err := src.ReadAt(tail, DataOffset+int64(length-rest))
	src.table.Set(last, sums.Of(tail))
	return err
}

// MayClaim reports whether Claim has anything to look for.
func (c *Chunk) MayClaim() bool { return c.store.HasAside() && c.File() == nil }

// Claim gives a chunk that has no file the content that gfmd has on record, if a
// copy that is set aside has that. One with just that content is moved. From one
// that has grown, the old part is copied.
//
// An unsealed chunk has no digest, so it gets the first bytes of the latest copy that
// has as many intact, whatever they are. That copy stays, as the replicas are about to
// be made equal. The caller holds the whole chunk.
func (c *Chunk) Claim(length int, digest *uint64) error {
	if !c.MayClaim() || length == 0 {
		return nil
	}
	for _, b := range slices.Backward(c.store.aside.all()) {
		if digest == nil && b.number == strays {
			break
		}
		src, err := c.store.openSource(c.store.asidePath(b, c.id))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			err = errors.Join(c.claimFrom(src, length, digest), src.Close())
		}
		if err != nil {
			return c.claimError(err)
		}
		if c.File() != nil {
			break
		}
	}
	return nil
}

// claimError keeps a want of space from passing for damage.
func (c *Chunk) claimError(err error) error {
	if fault.KindOf(err) != fault.Full {
		err = c.ioError(err)
	}
	if fault.KindOf(err) == fault.Full {
		return &fault.Error{Errno: syscall.ENOSPC, Kind: fault.Again, Cause: fmt.Sprintf("chunk %v is set aside, and cannot be copied: %v", c.id, err)}
	}
	return err
}

func (c *Chunk) claimFrom(src *source, length int, digest *uint64) error {
	if src.name.ID != c.id {
		return nil
	}
	if digest != nil && src.state().Digest == *digest {
		return c.install(src.path)
	}
	// The sums of an unsealed chunk are about to be rebuilt, which would bless damage.
	if src.length < length || digest == nil && !src.intactTo(length) {
		return nil
	}
	if err := src.shorten(length); err != nil || digest != nil && src.state().Digest != *digest {
		return err
	}
	return c.copyFrom(src, src.name)
}

// install makes a file the chunk's, in place of any that it has. If it has none, a
// snapshot must take that for what the chunk held all along.
func (c *Chunk) install(path string) error {
	if c.File() != nil {
		c.preserveAll()
	}
	if err := c.remove(); err != nil {
		return err
	}
	if err := c.store.fs.Rename(path, c.store.path(c.id)); err != nil {
		return err
	}
	return c.Reload()
}

// copyFrom copies sums and data as they are, so that damage stays damage.
func (c *Chunk) copyFrom(src *source, name Name) (err error) {
	s, room := c.store, int64(filled(src.table)+1)*sums.BlockSize
	if err := s.space.reserve(room); err != nil {
		return err
	}
	path := filepath.Join(s.asideDir(), copyPrefix+c.id.String())
	var taken int64
	defer func() {
		if err != nil {
			taken, _ = 0, s.fs.Remove(path)
		}
		s.space.settle(room, taken)
	}()
	if err := os.MkdirAll(s.asideDir(), 0o700); err != nil {
		return err
	}
	f, err := s.fs.Open(path, true)
	if err != nil {
		return err
	}
	if err = errors.Join(src.copyTo(f, name), f.Sync(), f.Close()); err != nil {
		return err
	}
	taken = allocatedAt(path)
	if err := c.install(path); err != nil {
		return err
	}
	return c.Sync()
}

func (src *source) copyTo(f disk.File, name Name) error {
	_, err := f.WriteAt(append(encodeHeader(name), src.table...), 0)
	buf := pool.Scratch(pool.MaxSize)
	defer buf.Release()
	for first, end := 0, 0; err == nil && first < src.table.Len(); first = max(end, first+1) {
		for end = first; end < min(src.table.Len(), first+pool.MaxSize/sums.BlockSize) && src.table.At(end) != sums.Hole; {
			end++
		}
		if end == first {
			continue
		}
		offset := first * sums.BlockSize
		data := buf.B[:min(end*sums.BlockSize, src.length)-offset]
		if n, failure := src.ReadAt(data, DataOffset+int64(offset)); n < len(data) {
			return errors.Join(failure, io.ErrUnexpectedEOF)
		}
		_, err = f.WriteAt(data, DataOffset+int64(offset))
	}
	if err != nil {
		return err
	}
	return f.Truncate(DataOffset + int64(src.length))
}

// Place makes a copy that is set aside, and has the digest, the chunk's file under
// a name. It is only deleted if the chunk has that content intact already. The
// caller holds the whole chunk.
func (c *Chunk) Place(file AsideFile, digest uint64, name Name) error {
	src, err := c.store.openAsideFile(file, digest)
	if err != nil {
		return err
	}
	defer src.Close()
	if c.hasIntact(digest) {
		if err := c.Sync(); err != nil {
			return err
		}
		return c.store.dropSource(src)
	}
	// After a crash between the two, the header tells where the file was going.
	if src.name != name {
		if _, err := src.WriteAt(encodeHeader(name), 0); err != nil {
			return err
		}
		if err := src.Sync(); err != nil {
			return err
		}
	}
	if err := c.install(src.path); err != nil || file.ID == c.id {
		return err // if this move is lost, Claim repeats it
	}
	return c.Sync()
}

func (c *Chunk) hasIntact(digest uint64) bool {
	if c.Reload() != nil || c.File() == nil || c.store.syncFailed(c.id) {
		return false
	}
	state, err := c.readAll(c.Read)
	return err == nil && state.Digest == digest
}

// Clone makes the chunk, under a name, a copy of another that has the digest. If that
// changes meanwhile, the copy's sums show it. The caller holds the whole chunk.
func (c *Chunk) Clone(from Name, digest uint64, name Name) error {
	src, err := c.store.openContent(c.store.path(from.ID), digest)
	if err != nil {
		return err
	}
	defer src.Close()
	return c.copyFrom(src, name)
}
