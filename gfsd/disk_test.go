package gfsd_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/disk/faulty"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

func TestDamageIsEIO(t *testing.T) {
	c := Start(t, Options{})
	cl, admin, data := c.Client(&client.Options{Transport: client.TransportTCP}), c.Admin(), Bytes(1, 300_000)
	harms := map[string]func(path string){
		"data":    func(path string) { Flip(t, path, DataOffset+200_000) },
		"tail":    func(path string) { Flip(t, path, DataOffset+299_999) },
		"sum":     func(path string) { Flip(t, path, 64+8) },
		"header":  func(path string) { Flip(t, path, 20) },
		"deleted": func(path string) { Check(t, os.Remove(path)) },
		"cut":     func(path string) { Check(t, os.Truncate(path, DataOffset+8192)) },
		"emptied": func(path string) { Check(t, os.Truncate(path, 0)) },
		"zeroed": func(path string) {
			Check(t, errors.Join(os.Truncate(path, 64), os.Truncate(path, DataOffset+int64(len(data)))))
		},
	}
	for name := range harms {
		Check(t, cl.WriteFile(t.Context(), name, data, 0o644))
	}
	for name, harm := range harms {
		harm(admin.File("s0", admin.Settled(name, 1)[0]))
	}
	// Sums that are cached vouch for the data, whatever has become of them on disk.
	c.StopServer(0)
	c.StartServer(0)
	for name := range harms {
		if got, err := cl.ReadFile(t.Context(), name); !errors.Is(err, syscall.EIO) {
			t.Errorf("%s: read %d bytes, %v", name, len(got), err)
		}
	}
	f := Must(cl.OpenFile(t.Context(), "deleted", os.O_WRONLY|syscall.O_DIRECT, 0))(t)
	if _, err := f.WriteAt([]byte("x"), 400_000); !errors.Is(errors.Join(err, f.Close()), syscall.EIO) {
		t.Errorf("a write beyond lost data, which would turn it into a hole: got %v", err)
	}
	if found := admin.Fsck(true); len(found) != len(harms) || found[0].Problem != pb.Problem_PROBLEM_DAMAGED || found[0].Repaired {
		t.Errorf("fsck found %v", found)
	}
	for name := range harms {
		Check(t, cl.WriteFile(t.Context(), name, data[:10], 0o644))
		Same(t, name+", written anew", Must(cl.ReadFile(t.Context(), name))(t), data[:10])
	}
}

func TestDamageUnderARunningServer(t *testing.T) {
	c := Start(t, Options{})
	cl, admin, data := c.Client(nil), c.Admin(), Bytes(1, 300_000)
	Check(t, cl.WriteFile(t.Context(), "f", data, 0o644))
	path := admin.File("s0", admin.Settled("f", 1)[0])
	Flip(t, path, DataOffset+200_000)
	f, intact := Must(cl.Open(t.Context(), "f"))(t), make([]byte, 100_000)
	Must(f.ReadAt(intact, 0))(t)
	Same(t, "the undamaged part", intact, data[:len(intact)])
	if _, err := f.ReadAt(make([]byte, 1), 200_001); !errors.Is(err, syscall.EIO) {
		t.Errorf("a byte in the damaged block: got %v", err)
	}
	Check(t, errors.Join(f.Close(), os.Remove(path)))
	if _, err := Must(cl.Open(t.Context(), "f"))(t).ReadAt(intact, 0); !errors.Is(err, syscall.EIO) {
		t.Errorf("a deleted chunk file: got %v", err)
	}
}

// fill writes files until the cluster is full, and then shows that removing one helps.
func fill(t *testing.T, c *Cluster, atLeast, atMost int) {
	cl, data, stored := c.Client(nil), Bytes(1, 3<<20), 0
	for ; ; stored++ {
		err := cl.WriteFile(t.Context(), fmt.Sprint(stored), data, 0o644)
		if errors.Is(err, syscall.ENOSPC) {
			break
		}
		if Check(t, err); stored > atMost {
			t.Fatalf("%d files fit", stored)
		}
	}
	if stored < atLeast {
		t.Fatalf("only %d files fit", stored)
	}
	partial := Must(cl.ReadFile(t.Context(), fmt.Sprint(stored)))(t)
	Same(t, "what there is of the last file", partial, data[:len(partial)])
	Check(t, errors.Join(cl.Remove(t.Context(), fmt.Sprint(stored)), cl.Remove(t.Context(), "0")))
	Check(t, cl.WriteFile(t.Context(), "0", data, 0o644))
	for i := range stored {
		Same(t, "a file from before", Must(cl.ReadFile(t.Context(), fmt.Sprint(i)))(t), data)
	}
}

func TestCapacity(t *testing.T) {
	fill(t, Start(t, Options{Data: func(_ int, d *gfsd.Config) { d.Capacity = 16 << 20 }}), 5, 5)
}

func TestAFullDisk(t *testing.T) {
	NeedRoot(t)
	for floor, fits := range map[int64]int{0: 5, 6 << 20: 3} {
		dir := t.TempDir()
		Check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=16m"))
		t.Cleanup(func() { Unmount(dir) })
		fill(t, Start(t, Options{Data: func(_ int, d *gfsd.Config) { d.Dir, d.Floor = dir, floor }}), fits, fits)
	}
}

func TestAGrowingChunkLeavesAFullServer(t *testing.T) {
	c := Start(t, Options{Servers: 2, Data: func(i int, d *gfsd.Config) { d.Capacity = []int64{12 << 20, 20 << 20}[i] }})
	cl, data := c.Client(&client.Options{Near: "s0"}), Bytes(1, 16<<20)
	Check(t, cl.WriteFile(t.Context(), "f", data, 0o644))
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
}

func TestAWriteThatFailsHalfwayHarmsNothingElse(t *testing.T) {
	d := faulty.New()
	c := Start(t, Options{Data: func(_ int, s *gfsd.Config) { s.FS = d.FS() }})
	cl, data := c.Client(nil), Bytes(1, 10_000)
	f := Must(cl.Create(t.Context(), "f"))(t)
	Must(f.Write(data))(t)
	Check(t, f.Sync())
	d.FailWrites(syscall.ENOSPC)
	_, err := f.Write(Bytes(2, 100_000))
	if err = errors.Join(err, f.Close()); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v", err)
	}
	d.FailWrites(nil)
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
}

func TestAFailedSyncIsReported(t *testing.T) {
	d := faulty.New()
	c := Start(t, Options{Data: func(_ int, s *gfsd.Config) { s.FS = d.FS() }})
	f := Must(c.Client(nil).Create(t.Context(), "f"))(t)
	Must(f.WriteAt([]byte("data"), 0))(t)
	d.FailSyncs(syscall.EIO)
	first := f.Sync()
	d.FailSyncs(nil)
	if second := f.Sync(); !errors.Is(first, syscall.EIO) || !errors.Is(second, syscall.EIO) {
		t.Errorf("got %v, and then %v; want EIO twice", first, second)
	}
}

func TestDirectIO(t *testing.T) {
	c := Start(t, Options{Data: func(_ int, d *gfsd.Config) { d.DirectIO = true }})
	cl, luck, model := c.Client(&client.Options{Transport: client.TransportTCP}), rand.New(rand.NewPCG(1, 1)), make([]byte, 3<<20)
	f := Must(cl.Create(t.Context(), "f"))(t)
	Check(t, f.Truncate(int64(len(model))))
	for i := range uint64(150) {
		grain := []int{1, 4096}[i%2]
		offset := luck.IntN(2<<20) / grain * grain
		data := Bytes(i, (1+luck.IntN(200_000)/grain)*grain)
		if copy(model[offset:], data); i%10 == 9 {
			clear(model[offset:][:len(data)])
			Check(t, f.PunchHole(int64(offset), int64(len(data))))
		} else {
			Must(f.WriteAt(data, int64(offset)))(t)
		}
		offset = luck.IntN(2 << 20)
		Must(f.ReadAt(data, int64(offset)))(t)
		Same(t, "a read", data, model[offset:][:len(data)])
	}
	Check(t, errors.Join(f.Close(), cl.WriteFile(t.Context(), "g", model, 0o644)))
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), model)
	Same(t, "a copy", Must(cl.ReadFile(t.Context(), "g"))(t), model)
	if cached := cachedPages(t, c.Admin().File("s0", c.Admin().Chunks("g")[0])); cached > 8 {
		t.Errorf("%d pages of the chunk are in the page cache", cached)
	}
}

// cachedPages counts those of a chunk's data, unless its file system is memory anyway.
func cachedPages(t *testing.T, path string) (n int) {
	f := Must(os.Open(path))(t)
	defer f.Close()
	var fs unix.Statfs_t
	if Check(t, unix.Statfs(path, &fs)); fs.Type == unix.TMPFS_MAGIC {
		return 0
	}
	mapping := Must(unix.Mmap(int(f.Fd()), DataOffset, 3<<20, unix.PROT_READ, unix.MAP_SHARED))(t)
	pages := make([]byte, len(mapping)/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Fatal(errno)
	}
	for _, page := range pages {
		n += int(page & 1)
	}
	Check(t, unix.Munmap(mapping))
	return n
}

func TestOneHostWithSeveralDisks(t *testing.T) {
	c := Start(t, Options{})
	settings := c.ServerConfig(1)
	const dead = "/dev/null/disk"
	if _, err := gfsd.StartDisks(t.Context(), settings, []string{dead, dead}); !errors.Is(err, syscall.ENOTDIR) {
		t.Errorf("with no good disk: %v", err)
	}
	if _, err := gfsd.StartDisks(t.Context(), settings, []string{c.ServerConfig(0).Dir, t.TempDir()}); err == nil {
		t.Error("a directory that is in use was taken for a dead disk")
	}
	disks := Must(gfsd.StartDisks(t.Context(), settings, []string{filepath.Join(c.Dir, "s1"), dead, filepath.Join(c.Dir, "s1-3")}))(t)
	defer func() { Check(t, disks.Close()) }()
	c.SetPolicy("/", &pb.PolicyRequest{Replicas: new(uint32(2)), ChunkSize: new(uint32(1 << 20))})
	Check(t, c.Client(nil).WriteFile(t.Context(), "f", Bytes(1, 24<<20), 0o644))
	admin := c.Admin()
	if got := []int{len(admin.Files("s0")), len(admin.Files("s1")), len(admin.Files("s1-3"))}; got[0] != 24 || got[1] == 0 || got[2] == 0 {
		t.Errorf("the disks hold %v chunks; the lone host must have all 24, and the other share them", got)
	}
}

func TestDirectoriesThatAreRefused(t *testing.T) {
	c, other := Start(t, Options{}), Start(t, Options{})
	refused := func(want string, settings gfsd.Config) {
		t.Helper()
		if s, err := gfsd.Start(t.Context(), settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, %v; want %q", s, err, want)
		}
	}
	settings := c.ServerConfig(0)
	refused("is in use", settings)
	c.StopServer(0)
	settings.Cluster = other.Meta.Cluster()
	refused("belongs to another cluster", settings)
	settings = c.ServerConfig(1)
	settings.Name = "s0"
	refused("belongs to a server with another directory", settings)
	state := filepath.Join(c.Dir, "s0", "gfsd.json")
	Check(t, os.WriteFile(state, []byte(`{"format":2}`), 0o600))
	refused("has format version 2", c.ServerConfig(0))
	Check(t, os.Remove(state))
	refused("holds chunks but no gfsd.json", c.ServerConfig(0))
}
