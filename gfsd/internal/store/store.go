// Package store keeps checksummed chunks in a directory. It knows nothing of
// the network, or of who may change a chunk. docs/formats.md describes the files.
package store

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/id"
)

// Parts is the number of directories that chunks are spread over.
const Parts = 256

// Options configures a Store.
type Options struct {
	Dir string
	// FS is disk.OS unless a test says otherwise.
	FS disk.FS
	// Capacity bounds the bytes that chunks take; zero is no bound.
	Capacity int64
	// Floor is the free space that is left to others on the file system. If
	// negative it is 1% of the file system, but at most 1 GiB.
	Floor int64
	// SnapshotSpace is what snapshots may take, once KeepSnapshotSpace has set it
	// aside. If zero it is 10% of the room for chunks, but at most 16 GiB.
	SnapshotSpace int64
}

// Store is one gfsd's directory.
type Store struct {
	dir       string
	fs        disk.FS
	lock      io.Closer
	state     state
	space     space
	snapshots snapshots
	aside     aside
	// unsynced holds the ids of chunks whose sync has failed. The kernel reports
	// a lost write only once, so this must outlast their being open.
	unsynced sync.Map

	// mu guards the fields below, and each chunk's users and rest.
	mu          sync.Mutex
	open        map[id.Chunk]*Chunk
	idle, spent idlers
}

// Open takes the directory, and makes it if it is new.
func Open(o Options) (_ *Store, err error) {
	if o.Capacity > 0 && o.SnapshotSpace >= o.Capacity {
		return nil, errors.New("the snapshot space is part of the capacity, and must be less than it")
	}
	s := &Store{dir: o.Dir, fs: o.FS, open: map[id.Chunk]*Chunk{}}
	if s.lock, err = disk.Lock(o.Dir); err != nil {
		return nil, err
	}
	if err = s.start(); err == nil {
		err = s.openAside()
	}
	if err == nil {
		err = s.space.init(s, o)
	}
	if err != nil {
		s.lock.Close()
		return nil, err
	}
	return s, nil
}

// Close syncs everything and records a clean stop. No chunk may be in use.
func (s *Store) Close() error {
	defer s.lock.Close()
	s.closeIdle()
	if err := s.fs.SyncAll(s.dir); err != nil {
		return err
	}
	// A failed sync that gfmd has not dealt with must count as a power loss.
	s.state.Running = false
	for range s.unsynced.Range {
		s.state.Running, s.state.Boot = true, ""
	}
	return s.saveState()
}

func (s *Store) partDir(part int) string {
	return filepath.Join(s.dir, "chunks", hex.EncodeToString([]byte{byte(part)}))
}

// partOf keeps runs of 256 chunks together, which shares directory blocks and syncs.
func partOf(c id.Chunk) int { return int(c[14] ^ c[0]) }

func (s *Store) path(c id.Chunk) string { return s.partDir(partOf(c)) + "/" + c.String() }

// Name is a chunk's id, and the place in a file that it was made for.
type Name struct {
	ID    id.Chunk
	Ino   id.Ino
	Index id.Index
	// Mebibytes is the file's chunk size; zero if that is not known.
	Mebibytes uint32
}

// Get returns a chunk, which the caller must Release. One that has no file is
// empty; the first write makes the file.
func (s *Store) Get(name Name) (*Chunk, error) {
	c := s.hold(name.ID)
	if err := c.loadOnce(name); err != nil {
		c.Release()
		return nil, err
	}
	return c, nil
}

func (s *Store) hold(chunk id.Chunk) *Chunk {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.open[chunk]
	if c == nil {
		c = &Chunk{store: s, id: chunk}
		s.open[chunk] = c
	}
	c.users++
	c.wake()
	return c
}

// Retain begins another use of a chunk that is in use.
func (c *Chunk) Retain() { c.store.hold(c.id) }

// Release ends the use that Get or Retain began.
func (c *Chunk) Release() {
	s := c.store
	s.mu.Lock()
	var closing []*Chunk
	if c.users--; c.users == 0 {
		// Nobody else has c, so its fields need no lock.
		if c.file == nil || len(c.retired) > 0 || c.damage != nil {
			delete(s.open, c.id)
			closing = append(closing, c)
		} else {
			closing = s.park(c)
		}
	}
	s.mu.Unlock()
	for _, c := range closing {
		c.close()
	}
}

// Delete removes chunks durably. allow is asked for each once no write to it
// is under way.
func (s *Store) Delete(chunks []id.Chunk, allow func(id.Chunk) error) error {
	touched := map[int]bool{}
	for _, chunk := range chunks {
		if err := s.takeAway(chunk, allow, (*Chunk).remove); err != nil {
			return err
		}
		touched[partOf(chunk)] = true
	}
	for part := range touched {
		if err := s.fs.SyncDir(s.partDir(part)); err != nil {
			return err
		}
	}
	s.space.expire()
	return nil
}

// takeAway has a chunk lose its file, if that is allowed, once snapshots have what they need of it.
func (s *Store) takeAway(chunk id.Chunk, allow func(id.Chunk) error, lose func(*Chunk) error) error {
	c := s.hold(chunk)
	defer c.Release()
	defer c.LockAll().Unlock()
	if err := allow(chunk); err != nil {
		return err
	}
	c.preserveAll()
	return lose(c)
}

// List returns up to limit chunks of one part, in order, whose ids follow after.
func (s *Store) List(part int, after id.Chunk, limit int) ([]Name, error) {
	entries, err := os.ReadDir(s.partDir(part))
	if err != nil {
		return nil, err
	}
	var names []Name
	for _, entry := range entries {
		chunk, ok := parseID(entry.Name())
		if !ok || entry.Name() <= after.String() {
			continue
		}
		if len(names) == limit {
			break
		}
		name, err := s.readName(chunk)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("list chunks: %w", err)
		}
		names = append(names, name)
	}
	return names, nil
}

func parseID(fileName string) (chunk id.Chunk, ok bool) {
	raw, _ := hex.DecodeString(fileName)
	chunk = id.ChunkOf(raw)
	return chunk, chunk.String() == fileName
}

// readName gives a name without a place for a chunk whose header is damaged.
func (s *Store) readName(chunk id.Chunk) (Name, error) {
	f, err := s.fs.Open(s.path(chunk), false)
	if err != nil {
		return Name{}, err
	}
	defer f.Close()
	name, _ := readHeader(f, chunk)
	name.ID = chunk
	return name, nil
}
