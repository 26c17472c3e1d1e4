package gfsd

import (
	"sync"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	maxDamageNotes = 1024
	maxDiverged    = 1 << 20
)

// damageList holds the chunks to tell gfmd about. What does not fit, or is
// lost with a heartbeat, is found again by the next reader or the scrub.
type damageList struct {
	mu     sync.Mutex
	chunks map[id.Chunk]*pb.ChunkName
}

// noteDamage logs a chunk once for each time that gfmd is told of it.
func (s *Server) noteDamage(name *pb.ChunkName, err error) {
	if s.damage.add(name) {
		s.config.Log.Error("damaged chunk", "inode", name.GetIno(), "error", err)
	}
}

func (d *damageList) add(name *pb.ChunkName) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	chunk := id.ChunkOf(name.GetId())
	if d.chunks[chunk] != nil || len(d.chunks) >= maxDamageNotes {
		return false
	}
	if d.chunks == nil {
		d.chunks = map[id.Chunk]*pb.ChunkName{}
	}
	d.chunks[chunk] = name
	return true
}

func (d *damageList) take() (names []*pb.ChunkName) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, name := range d.chunks {
		names = append(names, name)
	}
	d.chunks = nil
	return names
}

// divergence holds the chunks with a write that only some replicas may have, and its
// epoch. A report may be lost, so it is repeated until gfmd names a later epoch.
type divergence struct {
	mu     sync.Mutex
	epochs map[id.Chunk]uint64
}

func (d *divergence) add(chunk id.Chunk, epoch uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.epochs == nil {
		d.epochs = map[id.Chunk]uint64{}
	}
	if before, known := d.epochs[chunk]; known || len(d.epochs) < maxDiverged {
		d.epochs[chunk] = max(before, epoch)
	}
}

// holds reports whether the copies may still differ in the given epoch.
func (d *divergence) holds(chunk id.Chunk, now uint64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	then, known := d.epochs[chunk]
	if now > then {
		delete(d.epochs, chunk)
	}
	return known && now <= then
}

func (d *divergence) forget(chunk id.Chunk) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.epochs, chunk)
}
