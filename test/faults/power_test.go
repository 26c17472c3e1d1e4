package faults

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/disk/faulty"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/pebblekv"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

// switchedStore is the real store, but acknowledges nothing once its power is off.
type switchedStore struct {
	kv.Store
	off atomic.Bool
}

func (s *switchedStore) Commit(ctx context.Context, changes []kv.Change) error {
	if err := s.Store.Commit(ctx, changes); err != nil || !s.off.Load() {
		return err
	}
	return errors.New("the power is off")
}

// site is a cluster whose machines can lose power.
type site struct {
	*Cluster
	t      *testing.T
	luck   *rand.Rand
	disks  []*faulty.Disk
	memory *vfs.MemFS
	store  *switchedStore
	// hurt counts the files that power losses found unsynced.
	hurt int
}

func newSite(t *testing.T, servers int, replicas uint32) *site {
	s := &site{t: t, luck: dice(2), memory: vfs.NewCrashableMem()}
	for range servers {
		s.disks = append(s.disks, faulty.New())
	}
	s.Cluster = Start(t, Options{
		Servers: servers,
		Data:    func(i int, c *gfsd.Config) { c.FS, c.Log = s.disks[i].FS(), slog.New(slog.DiscardHandler) },
		Meta: func(c *gfmd.Config) {
			s.store = &switchedStore{Store: Must(pebblekv.Open("meta", s.memory, c.Log))(t)}
			c.Store, c.Timers.SealAfter = s.store, time.Second
		},
	})
	s.SetPolicy("/", &pb.PolicyRequest{Replicas: &replicas, ChunkSize: new(uint32(1 << 20))})
	return s
}

// blackOut cuts the power of some servers, and perhaps of gfmd, and brings it back.
func (s *site) blackOut(meta bool, servers ...int) {
	var stopping sync.WaitGroup
	for _, i := range servers {
		s.hurt += Must(s.disks[i].LosePower(s.luck))(s.t)
		server := s.Servers[i]
		stopping.Go(func() { _ = server.Close() }) // it fails: the disk is gone
	}
	if meta {
		s.store.off.Store(true)
		s.memory = s.memory.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: s.luck})
		_ = s.Meta.Close()
		s.StartMeta()
	}
	stopping.Wait()
	for _, i := range s.luck.Perm(len(servers)) {
		s.StartServer(servers[i])
	}
}

func TestPowerLoss(t *testing.T) {
	for name, c := range map[string]struct {
		replicas uint32
		// together lets any set of machines fail at once, in place of one.
		together bool
	}{"one copy": {1, true}, "three copies, all at once": {3, true}, "three copies, one at a time": {3, false}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 3, c.replicas)
			l, admin := startLedger(t, s.Client(nil), 3, !c.together), s.Admin()
			for i := range *faults {
				switch l.progress(1 + s.luck.Int64N(15)); {
				case !c.together:
					s.blackOut(i%3 == 2, s.luck.IntN(3))
					Eventually(t, "the server has caught up", func() bool { return len(admin.Fsck(true)) == 0 })
				case i%2 == 0:
					s.blackOut(i%4 == 0, 0, 1, 2)
				default:
					s.blackOut(s.luck.IntN(2) == 0, s.luck.Perm(3)[:1+s.luck.IntN(2)]...)
				}
			}
			l.progress(5)
			if l.audit(s.Client(nil), !c.together); s.hurt == 0 {
				t.Error("no power loss met an unsynced file")
			}
		})
	}
}

func TestAWriterHearsOfALossAndSyncedBytesSurviveIt(t *testing.T) {
	s := newSite(t, 1, 1)
	cl, synced := s.Client(nil), Bytes(1, 6000)
	for range 4 * *faults {
		f := Must(cl.OpenFile(t.Context(), "f", os.O_RDWR|os.O_CREATE|os.O_TRUNC|syscall.O_DIRECT, 0o644))(t)
		Must(f.Write(synced))(t)
		Check(t, f.Sync())
		// Both share a block with synced bytes.
		Must(f.Write(Bytes(2, 20_000)))(t)
		Must(f.WriteAt(Bytes(3, 1000), 1000))(t)
		s.blackOut(false, 0)
		if err := f.Sync(); !errors.Is(err, syscall.EIO) || !errors.Is(f.Close(), syscall.EIO) {
			t.Fatalf("sync and close must both fail; sync gave %v", err)
		}
		f, got := Must(cl.Open(t.Context(), "f"))(t), make([]byte, len(synced))
		Must(f.ReadAt(got, 0))(t)
		Same(t, "before the overwrite", got[:1000], synced[:1000])
		Same(t, "after the overwrite", got[2000:], synced[2000:])
		Check(t, f.Close())
	}
}

func TestWhatWasCutStaysCut(t *testing.T) {
	s := newSite(t, 1, 1)
	cl := s.Client(nil)
	for range *faults {
		f := Must(cl.Create(t.Context(), "f"))(t)
		Must(f.Write(Bytes(1, 50_000)))(t)
		Check(t, errors.Join(f.Sync(), f.Truncate(100), f.Close()))
		s.blackOut(true, 0)
		f = Must(cl.OpenFile(t.Context(), "f", os.O_WRONLY, 0))(t)
		Must(f.WriteAt([]byte{1}, 60_000))(t)
		Check(t, f.Close())
		want := append(append(Bytes(1, 50_000)[:100], make([]byte, 59_900)...), 1)
		Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), want)
	}
}
