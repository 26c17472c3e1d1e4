package gfmd_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/disk/faulty"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

const mib = 1 << 20

// replicated starts a cluster with chunks of 1 MiB.
func replicated(t *testing.T, replicas uint32, o Options) (*Cluster, *client.Client, Admin) {
	t.Parallel()
	c := Start(t, o)
	c.SetPolicy("/", &pb.PolicyRequest{Replicas: &replicas, ChunkSize: new(uint32(mib))})
	return c, c.Client(nil), c.Admin()
}

func number(server string) int {
	n, _ := strconv.Atoi(strings.TrimPrefix(server, "s"))
	return n
}

// traffic returns the bytes that the servers have sent each other, once a heartbeat has told.
func traffic(a Admin) (sum uint64) {
	for before := uint64(1); sum != before; {
		time.Sleep(Quick().ServerLease / 2)
		before, sum = sum, 0
		for _, s := range a.Status().Servers {
			sum += s.Traffic.GetPeerBytes()
		}
	}
	return sum
}

func TestEveryEncodingKeepsTheCopiesIdentical(t *testing.T) {
	for _, encoding := range []pb.Encoding{pb.Encoding_ENCODING_AUTO, pb.Encoding_ENCODING_FULL, pb.Encoding_ENCODING_COMPRESSED, pb.Encoding_ENCODING_PARITY} {
		t.Run(encoding.String(), func(t *testing.T) {
			c, cl, admin := replicated(t, 3, Options{Servers: 3})
			c.SetPolicy("/", &pb.PolicyRequest{Encoding: &encoding})
			f, luck := Must(cl.OpenFile(t.Context(), "f", os.O_RDWR|os.O_CREATE|syscall.O_DIRECT, 0o644))(t), rand.New(rand.NewPCG(1, 2))
			var model []byte
			resize := func(n int) { model = append(model, make([]byte, max(n-len(model), 0))...)[:n] }
			for i := range uint64(120) {
				offset, n := luck.IntN(2*mib), 1+luck.IntN(1<<luck.IntN(19))
				data := [][]byte{Bytes(i, n), bytes.Repeat([]byte{byte(i)}, n), slices.Clone(model[min(offset, len(model)):min(offset+n, len(model))])}[i%3]
				switch {
				case i%20 == 19:
					resize(offset)
					Check(t, f.Truncate(int64(offset)))
				case i%20 == 9:
					clear(model[min(offset, len(model)):min(offset+n, len(model))])
					Check(t, f.PunchHole(int64(offset), int64(n)))
				case len(data) > 0:
					data[len(data)/2]++
					resize(max(len(model), offset+len(data)))
					copy(model[offset:], data)
					Must(f.WriteAt(data, int64(offset)))(t)
				}
			}
			Check(t, f.Close())
			// Before any sealing could have evened them out.
			for _, chunk := range admin.Chunks("f") {
				first := Must(os.ReadFile(admin.File(chunk.Replicas[0], chunk)))(t)
				Same(t, "the last copy", Must(os.ReadFile(admin.File(chunk.Replicas[2], chunk)))(t), first)
			}
			admin.Identical("f", 3)
			Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), model)
		})
	}
}

func TestSmallChangesTravelSmall(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2})
	page := Bytes(1, 8192)
	f := Must(cl.OpenFile(t.Context(), "f", os.O_RDWR|os.O_CREATE|syscall.O_DIRECT, 0o644))(t)
	Must(f.WriteAt(page, 0))(t)
	Check(t, f.Close())
	for encoding, within := range map[pb.Encoding][2]uint64{
		pb.Encoding_ENCODING_FULL: {8192, 8400}, pb.Encoding_ENCODING_PARITY: {0, 120}, pb.Encoding_ENCODING_AUTO: {0, 120},
	} {
		c.SetPolicy("f", &pb.PolicyRequest{Encoding: &encoding})
		f, before := Must(cl.OpenFile(t.Context(), "f", os.O_RDWR|syscall.O_DIRECT, 0))(t), traffic(admin)
		for i := range 100 {
			page[i*80]++
			Must(f.WriteAt(page, 0))(t)
		}
		if each := (traffic(admin) - before) / 100; each < within[0] || each > within[1] {
			t.Errorf("%v: %d bytes for a change of one, want %v", encoding, each, within)
		}
		Check(t, f.Close())
	}
}

func TestWritesGoOnWithoutAServerWhichThenCatchesUp(t *testing.T) {
	for _, victim := range []int{0, 1} {
		t.Run("replica "+strconv.Itoa(victim), func(t *testing.T) {
			c, cl, admin := replicated(t, 3, Options{Servers: 3})
			data := Bytes(1, 4*mib)
			Check(t, cl.WriteFile(t.Context(), "f", data, 0o644))
			f := Must(cl.OpenFile(t.Context(), "f", os.O_RDWR, 0))(t)
			Must(f.WriteAt(data[:10], 0))(t)
			Check(t, f.Sync())
			before := admin.Chunks("f")[0]
			down := number(before.Replicas[victim])
			c.StopServer(down)
			for offset := 5000; offset < len(data); offset += mib {
				Must(f.WriteAt(data[offset:][:copy(data[offset:], "changed")], int64(offset)))(t)
			}
			Check(t, errors.Join(f.Sync(), f.Close()))
			if after := admin.Settled("f", 2)[0]; after.Epoch <= before.Epoch {
				t.Errorf("the epoch went from %d to %d", before.Epoch, after.Epoch)
			}
			c.StartServer(down)
			near := c.Client(&client.Options{Near: Name(down)})
			Same(t, "beside the stale server", Must(near.ReadFile(t.Context(), "f"))(t), data)
			admin.Identical("f", 3)
			// All that it sent and received since it started: hashes, and four blocks.
			if sent := traffic(admin); sent > 2*4*mib+200_000 {
				t.Errorf("%d bytes went between the servers, of which %d were the first writing", sent, 2*4*mib)
			}
			c.StopServer((down + 1) % 3)
			c.StopServer((down + 2) % 3)
			Same(t, "from the returned server alone", Must(cl.ReadFile(t.Context(), "f"))(t), data)
		})
	}
}

func TestLostCopiesAreRebuiltAfterTheGracePeriod(t *testing.T) {
	grace := time.Hour
	c, cl, admin := replicated(t, 2, Options{Servers: 3, Meta: func(m *gfmd.Config) { m.Timers.RepairAfter = grace }})
	data := Bytes(1, 6*mib)
	Check(t, cl.WriteFile(t.Context(), "f", data, 0o644))
	admin.Settled("f", 2)
	c.StopServer(0)
	Eventually(t, "status shows it", func() bool { return admin.Status().Health.GetUnderReplicated() > 0 })
	time.Sleep(2 * Quick().ServerLease)
	if n := len(admin.Files("s*")); n != 12 {
		t.Fatalf("%d copies exist within the grace period, want 12", n)
	}
	grace = 0
	c.StopMeta()
	c.StartMeta()
	Eventually(t, "all is on the other two", func() bool {
		return !slices.ContainsFunc(admin.Settled("f", 2), func(c *pb.WhereReply_Chunk) bool { return slices.Contains(c.Replicas, "s0") })
	})
	c.StartServer(0)
	Eventually(t, "the old copies are deleted", func() bool { return len(admin.Files("s0")) == 0 })
	admin.Identical("f", 2)
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
}

func TestFewestCopiesComeFirstAtTheSetRate(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2, Meta: func(m *gfmd.Config) { m.RepairRate = 1 << 10 }})
	Check(t, cl.WriteFile(t.Context(), "two", Bytes(1, 8*mib), 0o644))
	c.SetPolicy("two", &pb.PolicyRequest{Replicas: new(uint32(2))})
	c.SetPolicy("/", &pb.PolicyRequest{Replicas: new(uint32(1))})
	Check(t, cl.WriteFile(t.Context(), "one", Bytes(2, 40*mib), 0o644))
	c.SetPolicy("two", &pb.PolicyRequest{Replicas: new(uint32(3))})
	c.SetPolicy("one", &pb.PolicyRequest{Replicas: new(uint32(2))})
	copies := func(path string) (n int) {
		for _, chunk := range admin.Chunks(path) {
			n += len(chunk.Replicas)
		}
		return n
	}
	c.StopMeta()
	c.StartMeta()
	c.StartServer(2)
	Eventually(t, "repair has begun", func() bool { return copies("one") > 40 })
	time.Sleep(Quick().ServerLease)
	if one, two := copies("one"), copies("two"); one > 40+16 || two != 16 {
		t.Errorf("at 1 KiB a second, the file with one copy has gained %d chunks and the one with two %d", one-40, two-16)
	}
}

func TestChangingReplicasConvergesExistingFiles(t *testing.T) {
	c, cl, admin := replicated(t, 1, Options{Servers: 3})
	data := Bytes(1, 3*mib+5)
	Check(t, errors.Join(cl.MkdirAll(t.Context(), "d/e", 0o755), cl.WriteFile(t.Context(), "d/e/f", data, 0o644), cl.WriteFile(t.Context(), "g", data, 0o644)))
	c.SetPolicy("d", &pb.PolicyRequest{Replicas: new(uint32(3))})
	admin.Identical("d/e/f", 3)
	admin.Settled("g", 1)
	Check(t, cl.Rename(t.Context(), "g", "d/g"))
	admin.Identical("d/g", 3)
	// Dropping copies must keep an intact one, whichever that is.
	first := admin.Chunks("d/g")[0]
	Flip(t, admin.File("s0", first), DataOffset+1)
	Flip(t, admin.File("s1", first), DataOffset+1)
	c.SetPolicy("d", &pb.PolicyRequest{Replicas: new(uint32(0))})
	Eventually(t, "the spare copies are gone", func() bool { return len(admin.Files("s*")) == 8 })
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "d/g"))(t), data)
}

func TestABadCopyIsReadAroundAndRepaired(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2})
	old, data := Bytes(1, 3*mib), Bytes(2, 3*mib)
	Check(t, cl.WriteFile(t.Context(), "f", old, 0o644))
	chunks := admin.Settled("f", 2)
	backup := Must(os.ReadFile(admin.File("s0", chunks[2])))(t)
	f := Must(cl.OpenFile(t.Context(), "f", os.O_WRONLY, 0))(t)
	Must(f.Write(data))(t)
	Check(t, f.Close())
	if after := admin.Settled("f", 2); after[0].Generation != chunks[0].Generation+1 {
		t.Errorf("the generation went from %d to %d", chunks[0].Generation, after[0].Generation)
	}
	c.StopServer(0)
	// Each copy of the first chunk has a bad block of its own.
	Flip(t, admin.File("s0", chunks[0]), DataOffset+10)
	Flip(t, admin.File("s1", chunks[0]), DataOffset+10_000)
	Check(t, errors.Join(os.Remove(admin.File("s0", chunks[1])), os.WriteFile(admin.File("s0", chunks[2]), backup, 0o600)))
	c.StartServer(0)
	Same(t, "the file", Must(c.Client(&client.Options{Near: "s0"}).ReadFile(t.Context(), "f"))(t), data)
	Eventually(t, "the reading has led to a repair", func() bool { return len(admin.Fsck(false)) == 0 })
	admin.Identical("f", 2)
}

func TestAFailingDiskIsCutOut(t *testing.T) {
	for name, fail := range map[string]func(*faulty.Disk, error){"syncs": (*faulty.Disk).FailSyncs, "writes": (*faulty.Disk).FailWrites} {
		t.Run(name, func(t *testing.T) {
			disks := []*faulty.Disk{faulty.New(), faulty.New()}
			_, cl, admin := replicated(t, 2, Options{Servers: 2, Data: func(i int, d *gfsd.Config) { d.FS = disks[i].FS() }})
			data := Bytes(1, 4*mib)
			fail(disks[0], syscall.EIO)
			f := Must(cl.Create(t.Context(), "f"))(t)
			Must(f.Write(data))(t)
			Check(t, errors.Join(f.Sync(), f.Close()))
			fail(disks[0], nil)
			admin.Identical("f", 2)
			Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
		})
	}
}

func TestWritesWaitBelowTheMinimum(t *testing.T) {
	c, cl, _ := replicated(t, 2, Options{Servers: 2, Meta: func(m *gfmd.Config) { m.MinReplicas = 2 }})
	Check(t, cl.WriteFile(t.Context(), "f", []byte("old"), 0o644))
	c.StopServer(1)
	hasty := c.Client(&client.Options{Timeout: 3 * Quick().ServerLease})
	f := Must(hasty.OpenFile(t.Context(), "f", os.O_WRONLY|syscall.O_DIRECT, 0))(t)
	if _, err := f.Write([]byte("new")); !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "a write needs 2") {
		t.Errorf("got %v", err)
	}
	Same(t, "reading still works", Must(cl.ReadFile(t.Context(), "f"))(t), []byte("old"))
	c.StartServer(2)
	Must(f.Write([]byte("new")))(t)
}
