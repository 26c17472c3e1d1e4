package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/timing"
)

// Batch numbers the times that all chunks were set aside.
type Batch uint32

// strays is the batch of the chunks that were set aside one by one.
const strays Batch = 0

// copyPrefix begins the name of a copy that is not yet whole.
const copyPrefix = "copying-"

// batch is a directory that is laid out as that of the chunks is.
type batch struct {
	number Batch
	// until is the time of the last moment that the server had heard of.
	until int64
}

func (b batch) name() string { return fmt.Sprintf("%d-%d", b.number, b.until) }

// aside holds the copies that gfmd's store may know nothing of. No command about a
// chunk reaches them, so a store that was put back can do them no harm. One leaves
// only for a caller who names its content.
type aside struct {
	// mu is held to make or remove a batch's directories.
	mu sync.Mutex
	// batches is replaced, never changed. The oldest comes first.
	batches atomic.Pointer[[]batch]
}

func (a *aside) all() []batch { return *a.batches.Load() }

// HasAside reports whether any copy may be set aside.
func (s *Store) HasAside() bool { return len(s.aside.all()) > 0 }

func (s *Store) asideDir() string { return filepath.Join(s.dir, "aside") }

func (s *Store) batchDir(b batch) string { return filepath.Join(s.asideDir(), b.name()) }

func (s *Store) asidePart(b batch, part int) string {
	return filepath.Join(s.batchDir(b), filepath.Base(s.partDir(part)))
}

func (s *Store) asidePath(b batch, c id.Chunk) string {
	return filepath.Join(s.asidePart(b, partOf(c)), c.String())
}

// openAside deletes what an interrupted copy has left, and finds the batches.
func (s *Store) openAside() error {
	unfinished, _ := os.ReadDir(s.asideDir()) // findBatches meets the same error
	for _, entry := range unfinished {
		if strings.HasPrefix(entry.Name(), copyPrefix) {
			if err := s.fs.Remove(filepath.Join(s.asideDir(), entry.Name())); err != nil {
				return err
			}
		}
	}
	return s.findBatches()
}

func (s *Store) findBatches() error {
	entries, err := os.ReadDir(s.asideDir())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var batches []batch
	for _, entry := range entries {
		var b batch
		if _, err := fmt.Sscanf(entry.Name(), "%d-%d", &b.number, &b.until); err == nil && b.name() == entry.Name() {
			batches = append(batches, b)
		}
	}
	slices.SortFunc(batches, func(a, b batch) int { return cmp.Compare(a.number, b.number) })
	s.aside.batches.Store(&batches)
	return nil
}

// asideBytes returns what the batches take.
func (s *Store) asideBytes() (bytes int64) {
	for _, b := range s.aside.all() {
		_ = filepath.WalkDir(s.batchDir(b), func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				bytes += allocatedAt(path)
			}
			return nil
		})
	}
	return bytes
}

// SetAside makes all chunks a batch, once none is in use, and ties the directory to
// cluster with no moment to remember. That counts as a crash, so that gfmd looks at
// every unsealed chunk before it grants it.
func (s *Store) SetAside(ctx context.Context, cluster []byte) error {
	for done := false; !done; {
		s.closeIdle()
		var err error
		s.mu.Lock()
		if done = len(s.open) == 0; done {
			err = s.moveAll(cluster)
		}
		if s.mu.Unlock(); !done {
			err = timing.Sleep(ctx, 10*time.Millisecond)
		}
		if err != nil {
			return fmt.Errorf("set the chunks of %s aside: %w", s.dir, err)
		}
	}
	before := s.state
	s.state.Crashes, s.state.Moment, s.state.Cluster = s.state.Crashes+1, Moment{}, fmt.Sprintf("%x", cluster)
	err := s.saveState()
	if err != nil {
		s.state = before
	}
	return err
}

// moveAll may be interrupted and repeated.
func (s *Store) moveAll(cluster []byte) error {
	s.aside.mu.Lock()
	defer s.aside.mu.Unlock()
	chunks, next := filepath.Dir(s.partDir(0)), batch{number: strays + 1}
	if all := s.aside.all(); len(all) > 0 {
		next.number = all[len(all)-1].number + 1
	}
	if slices.Equal(cluster, s.Cluster()) {
		next.until = max(s.state.Moment.Time, 0)
	}
	if holdsFiles(chunks) {
		if err := errors.Join(os.MkdirAll(s.asideDir(), 0o700), s.fs.SyncAll(s.dir)); err != nil {
			return err
		}
		if err := s.fs.Rename(chunks, s.batchDir(next)); err != nil {
			return err
		}
	}
	return errors.Join(s.findBatches(), s.makeParts(), s.fs.SyncAll(s.dir))
}

// holdsFiles takes what it cannot read for a file.
func holdsFiles(dir string) (some bool) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if some = err != nil && !errors.Is(err, fs.ErrNotExist) || err == nil && !entry.IsDir(); some {
			return fs.SkipAll
		}
		return nil
	})
	return some
}

// Stray sets chunks aside. allow is as for Delete.
func (s *Store) Stray(chunks []id.Chunk, allow func(id.Chunk) error) error {
	for _, chunk := range chunks {
		if err := s.takeAway(chunk, allow, (*Chunk).stray); err != nil {
			return err
		}
	}
	return nil
}

func (c *Chunk) stray() error {
	s := c.store
	s.aside.mu.Lock()
	defer s.aside.mu.Unlock()
	path := s.asidePath(batch{number: strays}, c.id)
	if _, err := os.Lstat(path); err == nil {
		return nil // this one can follow once the earlier one has been placed
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), s.findBatches()); err != nil {
		return err
	}
	if err := s.fs.Rename(s.path(c.id), path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.file != nil {
		s.space.settle(0, c.allocated) // it still takes its room
		c.retire()
	}
	return c.load()
}

// AsideFile names a copy that is set aside.
type AsideFile struct {
	Batch Batch
	ID    id.Chunk
}

// AsideCopy describes one. Name is zero if its header cannot be read.
type AsideCopy struct {
	AsideFile
	Name            Name
	State           State
	Modified, Until int64
}

// ListAside returns up to limit copies that follow after, or the first ones if that
// is nil. It removes the directories that it finds empty.
func (s *Store) ListAside(after *AsideFile, limit int) (copies []AsideCopy, err error) {
	for _, b := range s.aside.all() {
		first, skipped := 0, ""
		if after != nil && b.number < after.Batch {
			continue
		}
		if after != nil && b.number == after.Batch {
			first, skipped = partOf(after.ID), after.ID.String()
		}
		for part := first; part < Parts; part, skipped = part+1, "" {
			entries, err := os.ReadDir(s.asidePart(b, part))
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
			for _, entry := range entries {
				chunk, ok := parseID(entry.Name())
				if !ok || entry.Name() <= skipped {
					continue
				}
				found, err := s.describeAside(b, chunk)
				if errors.Is(err, fs.ErrNotExist) {
					continue
				}
				if err != nil {
					// It must neither hide the others, nor pass for empty.
					found = AsideCopy{AsideFile: AsideFile{b.number, chunk}, State: State{Length: MaxLength}}
				}
				if copies = append(copies, found); len(copies) == limit {
					return copies, nil
				}
			}
		}
	}
	return copies, s.pruneAside()
}

func (s *Store) describeAside(b batch, chunk id.Chunk) (AsideCopy, error) {
	path := s.asidePath(b, chunk)
	info, err := os.Stat(path)
	if err != nil {
		return AsideCopy{}, err
	}
	src, err := s.openSource(path)
	if err != nil {
		return AsideCopy{}, err
	}
	defer src.Close()
	return AsideCopy{AsideFile{b.number, chunk}, src.name, src.state(), info.ModTime().UnixNano(), b.until}, nil
}

func (s *Store) pruneAside() error {
	s.aside.mu.Lock()
	defer s.aside.mu.Unlock()
	for _, b := range s.aside.all() {
		// Removing fails for a directory that is not empty.
		for part := range Parts {
			_ = os.Remove(s.asidePart(b, part))
		}
		_ = os.Remove(s.batchDir(b))
	}
	return s.findBatches()
}

// DropAside deletes the copies of a chunk that are set aside and have a digest.
func (s *Store) DropAside(chunk id.Chunk, digest uint64) error {
	for _, b := range s.aside.all() {
		if err := s.Drop(AsideFile{b.number, chunk}, digest); err != nil && !errors.Is(err, errOther) {
			return err
		}
	}
	return nil
}

// Drop deletes a copy that is set aside, which must have the digest.
func (s *Store) Drop(file AsideFile, digest uint64) error {
	src, err := s.openAsideFile(file, digest)
	if err != nil {
		return err
	}
	defer src.Close()
	return s.dropSource(src)
}

func (s *Store) dropSource(src *source) error {
	allocated := allocatedAt(src.path)
	err := s.fs.Remove(src.path)
	if err == nil {
		s.space.settle(0, -allocated)
	}
	return err
}
