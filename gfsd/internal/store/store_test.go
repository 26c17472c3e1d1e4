package store

import (
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/disk/faulty"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/sums"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFailedSyncIsNotForgotten(t *testing.T) {
	d, dir, name := faulty.New(), t.TempDir(), Name{ID: id.NewChunk(1, 1)}
	s, err := Open(Options{Dir: dir, FS: d.FS()})
	check(t, err)
	c, err := s.Get(name)
	check(t, err)
	data := []byte("data")
	check(t, c.Write(Blocks{Data: data, Sums: sums.Compute(data, 0)}))
	d.FailSyncs(syscall.EIO)
	if c.Sync() == nil {
		t.Fatal("the sync did not fail")
	}
	d.FailSyncs(nil)
	c.Release()
	s.closeIdle()
	if failed, err := s.Sync([]id.Chunk{name.ID}); err != nil || len(failed) != 1 {
		t.Errorf("once the chunk was closed: got %v, %v", failed, err)
	}
	check(t, s.Close())
	s, err = Open(Options{Dir: dir, FS: d.FS()})
	check(t, err)
	if got := s.Restarts(); got.PowerLosses != 1 {
		t.Errorf("after a restart: %+v", got)
	}
	check(t, s.Close())
}

func TestACapacityBeyondTheDiskIsNoSpaceOfItsOwn(t *testing.T) {
	for capacity, shared := range map[int64]bool{0: true, 1 << 60: true, 1 << 20: false} {
		var devices [2]uint64
		for i := range devices {
			s, err := Open(Options{Dir: t.TempDir(), FS: faulty.New().FS(), Capacity: capacity})
			check(t, err)
			s.state.Boot = "the same"
			devices[i] = s.Space().Device
			check(t, s.Close())
		}
		if (devices[0] == devices[1]) != shared {
			t.Errorf("with a capacity of %d, two stores on one disk have the devices %v", capacity, devices)
		}
	}
}

// noDescriptors cannot open a directory to sync it.
type noDescriptors struct {
	disk.FS
	lacking *bool
}

func (f noDescriptors) SyncDir(dir string) error {
	if *f.lacking {
		return syscall.EMFILE
	}
	return f.FS.SyncDir(dir)
}

func TestALackOfDescriptorsLosesNothing(t *testing.T) {
	var lacking bool
	s, err := Open(Options{Dir: t.TempDir(), FS: noDescriptors{disk.OS{}, &lacking}})
	check(t, err)
	c, err := s.Get(Name{ID: id.NewChunk(1, 1)})
	check(t, err)
	data := []byte("data")
	check(t, c.Write(Blocks{Data: data, Sums: sums.Compute(data, 0)}))
	if lacking = true; fault.KindOf(c.Sync()) != fault.Again {
		t.Error("the sync is not to be repeated")
	}
	lacking = false
	check(t, c.Sync())
	c.Release()
	check(t, s.Close())
}
