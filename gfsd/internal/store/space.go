package store

import (
	"cmp"
	"hash/fnv"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/timing"
)

// space decides whether a write fits.
type space struct {
	dir             string
	capacity, floor int64

	mu sync.Mutex
	// disk is the latest measurement, less what was written since.
	disk     disk.Space
	measured time.Time
	// used is what chunk files take. It is kept only under a capacity.
	used int64
	// reserved is what the writes under way may take.
	reserved int64
	// lent is what a cache takes, and shed how to get it back.
	lent int64
	shed func(n int64) bool
	// spare is what snapshots may take, and saved what they have. Chunks leave
	// them that room while kept is set.
	spare, saved int64
	kept         bool
}

// aside returns what is kept for snapshots in all, and how much of that is still free.
func (sp *space) aside() (all, free int64) {
	if !sp.kept {
		return 0, 0
	}
	return sp.spare, sp.spare - sp.saved
}

func (sp *space) init(s *Store, o Options) error {
	capacity, floor := o.Capacity, o.Floor
	sp.dir, sp.capacity, sp.floor = s.dir, capacity, floor
	if err := sp.measure(); err != nil {
		return err
	}
	if floor < 0 {
		sp.floor = min(sp.disk.Total/100, size.GiB)
	}
	if sp.spare = o.SnapshotSpace; sp.spare == 0 {
		sp.spare = min(cmp.Or(capacity, sp.disk.Total)/10, sp.disk.Total/10, 16*size.GiB)
	}
	if capacity > 0 {
		sp.used = s.asideBytes()
	}
	for part := 0; capacity > 0 && part < Parts; part++ {
		entries, err := os.ReadDir(s.partDir(part))
		if err != nil {
			return err
		}
		for _, entry := range entries {
			sp.used += allocatedAt(s.partDir(part) + "/" + entry.Name())
		}
	}
	return nil
}

func allocatedAt(path string) int64 {
	var st syscall.Stat_t
	if syscall.Stat(path, &st) != nil {
		return 0
	}
	return st.Blocks * 512
}

func (sp *space) measure() error {
	measured, err := disk.SpaceOf(sp.dir)
	if err == nil {
		sp.disk, sp.measured = measured, time.Now()
	}
	return err
}

func (sp *space) expire() {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.measured = time.Time{}
}

// reserveFree is reserve, from space that is not lent.
func (sp *space) reserveFree(n int64) error {
	if n == 0 {
		return nil
	}
	sp.mu.Lock()
	defer sp.mu.Unlock()
	aside, unused := sp.aside()
	if sp.capacity > 0 && sp.used+sp.lent+sp.reserved+n+aside > sp.capacity {
		return fault.Of(fault.Full, "no space left: the capacity of %v is used up", size.Bytes(sp.capacity))
	}
	short := func() bool { return sp.disk.Free-sp.reserved-n < sp.floor+unused }
	if short() || time.Since(sp.measured) > timing.Tick {
		if err := sp.measure(); err != nil {
			return err
		}
	}
	if short() {
		return fault.Of(fault.Full, "no space left: the disk is down to its floor of %v", size.Bytes(sp.floor))
	}
	sp.reserved += n
	return nil
}

// settle ends a reservation, and records by how much files really grew.
func (sp *space) settle(reserved, grown int64) {
	if reserved == 0 && grown == 0 {
		return
	}
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.reserved -= reserved
	sp.disk.Free -= reserved
	sp.used += grown
}

// Space returns the room for chunks. Stores that draw on the same free space
// have the same Device; one with a capacity below the disk's size has its own.
func (s *Store) Space() disk.Space {
	sp := &s.space
	sp.mu.Lock()
	defer sp.mu.Unlock()
	_ = sp.measure() // on failure, the last measurement stands
	aside, unused := sp.aside()
	room := disk.Space{Total: max(sp.disk.Total-sp.floor-aside, 0), Free: max(sp.disk.Free+sp.lent-sp.floor-unused, 0)}
	h := fnv.New64a()
	if sp.capacity > 0 {
		room.Total, room.Free = min(max(sp.capacity-aside, 0), room.Total), min(max(sp.capacity-aside-sp.used, 0), room.Free)
	}
	if sp.capacity > 0 && sp.capacity < sp.disk.Total {
		h.Write(s.Identity())
	} else {
		h.Write([]byte(s.state.Boot))
	}
	room.Device = h.Sum64() ^ sp.disk.Device
	return room
}
