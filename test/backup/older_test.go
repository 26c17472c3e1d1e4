package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/gfsd"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

var ways = map[string]way{"copy": byCopy, "dump": byDump}

func eachWay(t *testing.T, test func(*testing.T, way)) {
	t.Parallel()
	for name, backUp := range ways {
		t.Run(name, func(t *testing.T) { test(t, backUp) })
	}
}

// quiet waits until the servers hold just the files' chunks, sealed.
func (s *site) quiet(replicas int, paths ...string) {
	s.t.Helper()
	count := 0
	for _, path := range paths {
		count += replicas * len(s.admin.Settled(path, replicas))
	}
	Eventually(s.t, "dropped chunks are deleted", func() bool { return len(s.admin.Files("s*")) == count })
}

// heard waits until every gfsd that runs remembers a moment from after now.
func (s *site) heard() {
	s.t.Helper()
	since := time.Now()
	for i, server := range s.Servers {
		Eventually(s.t, "the gfsd has heard", func() bool {
			Check(s.t, s.c.Chtimes(s.t.Context(), "/", since, since))
			return server == nil || momentOf(s.t, filepath.Join(s.Dir, Name(i))).After(since)
		})
	}
}

func TestWhatHasChangedSinceIsKept(t *testing.T) {
	eachWay(t, func(t *testing.T, backUp way) {
		s, ctx := newSite(t, 2, Options{Servers: 2}), t.Context()
		old, newer := map[string][]byte{}, map[string][]byte{}
		for i, path := range []string{"same", "grown", "patched", "replaced", "cut", "removed", "dropped"} {
			old[path] = Bytes(uint64(i), 2*mib+5000)
			s.write(path, old[path])
		}
		old["filled"] = s.patch("filled", nil, 2*mib, Bytes(9, 100))
		s.quiet(2, "same", "grown", "patched", "replaced", "cut", "removed", "dropped", "filled")
		restore := backUp(s)

		newer["grown"] = s.patch("grown", old["grown"], len(old["grown"]), Bytes(10, mib))
		newer["patched"] = s.patch("patched", old["patched"], mib+7, Bytes(11, 10))
		newer["filled"] = s.patch("filled", old["filled"], 0, Bytes(12, 10))
		newer["replaced"], newer["new"], newer["cut"] = Bytes(13, 777), Bytes(14, mib+1), old["cut"][:mib+1]
		s.write("replaced", newer["replaced"])
		s.write("new", newer["new"])
		Check(t, errors.Join(s.c.Truncate(ctx, "cut", mib+1), s.c.Remove(ctx, "removed")))
		s.quiet(2, "same", "grown", "patched", "replaced", "cut", "dropped", "filled", "new")
		keptAs := map[string]string{}
		for path := range newer {
			keptAs[path] = s.keptAs(path)
		}
		forgotten := s.ino("new")
		s.heard()
		s.goBack(restore)

		asBefore := func() {
			for path, marks := range map[string]string{
				"same": "===", "grown": "===", "filled": "===", "patched": "=!=", "replaced": "!!!", "cut": "=!!", "removed": "!!!",
			} {
				equal(t, path, s.chunks(path, old[path]), marks)
			}
		}
		asBefore()
		Check(t, s.c.Remove(ctx, "dropped"))
		s.write("later", Bytes(15, 10))
		if s.ino("later") <= forgotten {
			t.Fatalf("inode %d is given out after %d", s.ino("later"), forgotten)
		}
		if warnings := fmt.Sprint(s.admin.Status().Warnings); !strings.Contains(warnings, "fsck --repair") {
			t.Fatalf("status says %s", warnings)
		}
		Eventually(t, "only what is not on record stays aside", func() bool { s.admin.Fsck(false); return len(s.asideFiles()) == 2*8 })
		if _, err := s.c.Stat(ctx, "lost+found"); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("fsck without --repair has kept something: %v", err)
		}

		for _, f := range s.admin.Fsck(true) {
			path := strings.TrimPrefix(string(f.Path), "/")
			if f.Problem == pb.Problem_PROBLEM_ORPHAN && (!f.Repaired || string(f.Kept) != keptAs[path] && (path != "" || string(f.Kept) != keptAs["new"])) {
				t.Fatalf("fsck reports %v", f)
			}
		}
		asBefore()
		for path, content := range newer {
			s.holds(keptAs[path], content)
			s.write(path, Must(s.c.ReadFile(ctx, keptAs[path]))(t))
		}
		equal(t, "files kept", len(Must(s.c.ReadDir(ctx, "lost+found"))(t)), len(newer))
		equal(t, "mode", Must(s.c.Stat(ctx, "lost+found"))(t).Mode(), fs.ModeDir|0o700)
		Check(t, errors.Join(s.c.Remove(ctx, "removed"), s.c.RemoveAll(ctx, "lost+found")))
		s.quiet(2, "same", "grown", "patched", "replaced", "cut", "filled", "new", "later")
		s.sound()
	})
}

func TestAGrownFileThatFsckIsTheFirstToRead(t *testing.T) {
	s := newSite(t, 1, Options{})
	old := Bytes(1, 5000)
	s.write("f", old)
	s.quiet(1, "f")
	restore := byDump(s)
	newer := s.patch("f", old, len(old), Bytes(2, 5000))
	s.goBack(restore)
	s.admin.Fsck(true)
	s.holds("f", old)
	s.holds(s.keptAs("f"), newer)
	s.sound()
}

func TestAKeptFileWhoseOriginWasRewrittenHasNoZeros(t *testing.T) {
	s := newSite(t, 1, Options{})
	old := Bytes(1, 3*mib)
	s.write("f", old)
	s.quiet(1, "f")
	restore := byDump(s)
	newer := s.patch("f", old, 2*mib, Bytes(2, 10))
	s.goBack(restore)
	s.write("f", nil)
	s.admin.Fsck(true)
	equal(t, "chunks", s.chunks(s.keptAs("f"), newer), "!!=")
}

func TestAKeptFileWhoseOriginWasRemovedHasNoZeros(t *testing.T) {
	s := newSite(t, 1, Options{})
	old := Bytes(1, 3*mib)
	s.write("f", old)
	s.quiet(1, "f")
	restore := byDump(s)
	newer, sparse := s.patch("f", old, 2*mib, Bytes(2, 10)), s.patch("sparse", nil, 2*mib, Bytes(3, 10))
	ino, keptAs, sparseAs := id.Ino(s.ino("f")), s.keptAs("f"), s.keptAs("sparse")
	s.goBack(restore)
	s.write("later", nil)
	Check(t, errors.Join(s.c.Remove(t.Context(), "later"), s.c.Remove(t.Context(), "f")))
	Eventually(t, "the file is freed", func() bool { _, err := s.admin.Readlink(t.Context(), ino); return errors.Is(err, syscall.ESTALE) })
	s.admin.Fsck(true)
	equal(t, "chunks", s.chunks(keptAs, newer), "!!=")
	s.holds(sparseAs, sparse)
}

func TestAServerThatIsDownIsNotForgottenWithNewerData(t *testing.T) {
	eachWay(t, func(t *testing.T, backUp way) {
		s, content := newSite(t, 1, Options{Servers: 2}), Bytes(1, 9000)
		s.hangUp() // a lease in the backup would keep every file open for its grace period
		restore := backUp(s)
		s.dial()
		writer := s.Client(&client.Options{Near: "s1"})
		Check(t, errors.Join(writer.WriteFile(t.Context(), "f", content, 0o644), writer.Close()))
		kept := s.keptAs("f")
		equal(t, "its server", s.admin.Chunks("f")[0].Replicas[0], "s1")
		s.heard()
		s.StopServer(1)
		s.goBack(restore)
		refused := func() {
			t.Helper()
			if err := s.drain("s1"); !errors.Is(err, syscall.EBUSY) {
				t.Fatalf("draining it: %v", err)
			}
		}
		refused()
		s.StartServer(1)
		s.StopServer(1)
		s.StopMeta()
		s.StartMeta()
		refused()

		s.StartServer(1)
		s.admin.Fsck(true)
		s.holds(kept, content)
		Eventually(t, "it has nothing aside", func() bool { return !strings.Contains(fmt.Sprint(s.admin.Status().Warnings), "set aside") })
		Check(t, s.c.Remove(t.Context(), kept))
		s.StopServer(1)
		Check(t, s.drain("s1"))
	})
}

func TestUnsealedChunksAfterTwoRestores(t *testing.T) {
	s := newSite(t, 1, Options{Meta: func(c *gfmd.Config) { c.Timers.SealAfter = time.Hour }})
	first, content := byDump(s), Bytes(1, 9000)
	s.write("sound", content)
	s.write("rotten", content)
	second := byDump(s)
	Flip(t, s.admin.File("s0", s.admin.Chunks("rotten")[0]), DataOffset+8999)
	s.goBack(first)
	s.write("between", content)
	s.goBack(second)
	equal(t, "chunks", s.chunks("sound", content)+s.chunks("rotten", content), "=!")
}

// Sealing would cut an unsealed chunk to its length on record, and a file without a name would be freed.
func TestFilesThatWereBeingWritten(t *testing.T) {
	eachWay(t, func(t *testing.T, backUp way) {
		s, ctx := newSite(t, 1, Options{Meta: func(c *gfmd.Config) { c.Timers.ClientLease = 3 * time.Second }}), t.Context()
		content, me := Bytes(1, 9000), engine.Process()
		log, empty := Must(s.c.Create(ctx, "log"))(t), Must(s.c.Create(ctx, "empty"))(t)
		Must(log.Write(content[:5000]))(t)
		Check(t, log.Sync())
		nameless := Must(s.admin.Open(ctx, me, &pb.OpenRequest{Dir: uint64(id.Root), Create: true, Write: true, Mode: 0o600}))(t)
		reader := Must(s.admin.Open(ctx, me, &pb.OpenRequest{Ino: nameless.Ino, Read: true}))(t)
		Must(nameless.File.WriteAt(ctx, content, 0))(t)
		Check(t, nameless.File.Close(ctx))
		Eventually(t, "the file without a name is sealed", func() bool { return sealed(t, s.admin, nameless.Ino) })
		restore := backUp(s)

		Must(log.Write(content[5000:]))(t)
		Must(empty.Write(content))(t)
		Must(s.admin.Link(ctx, me, nameless.ID(), id.Root, []byte("named")))(t)
		Check(t, errors.Join(log.Close(), empty.Close(), reader.File.Close(ctx)))
		kept := []string{s.keptAs("log"), s.keptAs("empty"), s.keptAs("named")}
		s.heard()
		s.goBack(restore)

		s.quiet(1, "log", "empty")
		Eventually(t, "the file without a name is freed", func() bool { _, err := s.admin.Readlink(ctx, nameless.ID()); return errors.Is(err, syscall.ESTALE) })
		s.holds("log", content[:5000])
		s.holds("empty", nil)
		s.admin.Fsck(true)
		for _, path := range kept {
			s.holds(path, content)
		}
		s.sound()
	})
}

// The backup has a deletion queued for the server that later gets the only copy.
func TestChunksThatHaveMovedAreFound(t *testing.T) {
	eachWay(t, func(t *testing.T, backUp way) {
		s := newSite(t, 2, Options{Servers: 2, Meta: func(c *gfmd.Config) { c.Timers.RepairAfter = 0 }})
		content := Bytes(1, 6*mib)
		s.write("f", content)
		s.quiet(2, "f")
		s.StopServer(1)
		s.SetPolicy("/", &pb.PolicyRequest{Replicas: new(uint32(1))})
		s.admin.Settled("f", 1)
		restore := backUp(s)

		s.StartServer(1)
		s.quiet(1, "f")
		s.StartServer(2)
		s.StartServer(3)
		Check(t, s.drain("s0"))
		s.StopServer(0)
		s.StopServer(2) // s3 comes back first, and must keep its id
		s.goBack(restore)
		s.StartServer(2)

		holder := filepath.Base(filepath.Join(s.asideFiles()[0], "../../../.."))
		if err := s.drain(holder); !errors.Is(err, syscall.EBUSY) {
			t.Fatalf("draining a server with data set aside: %v", err)
		}
		misplaced := func(f *pb.Finding) bool {
			return f.Problem == pb.Problem_PROBLEM_MISPLACED && string(f.Path) == "/f" && f.Repaired
		}
		if findings := s.admin.Fsck(true); len(findings) != 6 || slices.ContainsFunc(findings, func(f *pb.Finding) bool { return !misplaced(f) }) {
			t.Fatalf("fsck reports %v", findings)
		}
		s.holds("f", content)
		Check(t, s.drain(holder))
		Must(s.admin.Steps(rpc.Drain, &pb.StepRequest{Server: "s0", Abandon: true}))(t)
		s.holds("f", content)
		s.sound()
	})
}

// Repair would make the newer copy equal to the one that was away, which is as on record.
func TestAnOldReplicaDoesNotReplaceTheNewer(t *testing.T) {
	eachWay(t, func(t *testing.T, backUp way) {
		s := newSite(t, 2, Options{Servers: 2})
		old := Bytes(1, 9000)
		s.write("f", old)
		s.quiet(2, "f")
		restore := backUp(s)
		s.StopServer(1)
		newer := s.patch("f", old, 10, Bytes(2, 10))
		s.StopServer(0)
		// The metadata goes back twice, and the server with the newer copy comes late.
		for range 2 {
			s.goBack(restore)
			s.StartServer(1)
			s.holds("f", old)
			s.StartServer(0)
			s.admin.Fsck(false)
			s.StopServer(0)
			s.StopServer(1)
		}
		s.StartServer(0)
		s.StartServer(1)
		s.admin.Fsck(true)
		s.holds("f", old)
		s.holds(s.keptAs("f"), newer)
		s.admin.Identical("f", 2)
		s.sound()
	})
}

func TestRandomChangesSinceTheBackup(t *testing.T) {
	eachWay(t, func(t *testing.T, backUp way) {
		s, dice := newSite(t, 2, Options{Servers: 3}), rand.New(rand.NewPCG(*seed, 0))
		files, paths := map[string][]byte{}, strings.Fields("a b c d e f g h i j k l")
		change := func(count int) {
			for range count {
				path, size := paths[dice.IntN(len(paths))], dice.IntN(3*mib)
				switch data := Bytes(dice.Uint64(), 1+dice.IntN(mib)); dice.IntN(4) {
				case 0:
					Check(t, s.c.Truncate(t.Context(), path, int64(size)))
					files[path] = resized(files[path], size)
				case 1:
					files[path] = s.patch(path, files[path], len(files[path]), data)
				default:
					files[path] = s.patch(path, files[path], size, data)
				}
			}
			s.quiet(2, paths...)
		}
		for _, path := range paths {
			s.write(path, nil)
		}
		change(36)
		old, restore := maps.Clone(files), backUp(s)
		change(18)
		last := map[string][]*pb.WhereReply_Chunk{}
		for _, path := range paths {
			last[path] = s.admin.Chunks(path)
		}
		s.heard()
		s.goBack(restore)
		s.admin.Fsck(true)
		for _, path := range paths {
			s.chunks(path, old[path])
			// The latest content is in lost+found, or has not changed.
			place := s.keptAs(path)
			if info, err := s.c.Stat(t.Context(), place); err == nil {
				s.chunks(place, resized(files[path], int(info.Size())))
			} else {
				place = path
			}
			f := Must(s.c.Open(t.Context(), place))(t)
			for _, c := range last[path] {
				got := make([]byte, c.Length)
				Must(f.ReadAt(got, int64(c.Index)*mib))(t)
				Same(t, fmt.Sprint("chunk ", c.Index, " of ", path), got, files[path][c.Index*mib:][:c.Length])
			}
			Check(t, f.Close())
		}
		equal(t, "copies aside", len(s.asideFiles()), 0)
	})
}

func TestAnEmptyStore(t *testing.T) {
	salvage := false
	s := newSite(t, 1, Options{Data: func(_ int, c *gfsd.Config) { c.Salvage = salvage }})
	content := s.patch("f", nil, 2*mib+1, Bytes(1, mib))
	s.quiet(1, "f")
	kept, files := s.keptAs("f"), s.admin.Files("s0")
	s.hangUp()
	s.StopServer(0)
	s.StopMeta()
	Check(t, errors.Join(os.RemoveAll(s.storeDir()), os.Remove(s.ConfigFile)))
	s.StartMeta()
	s.dial()
	if _, err := gfsd.Start(t.Context(), s.ServerConfig(0)); err == nil || !strings.Contains(err.Error(), "--salvage") {
		t.Fatalf("a gfsd of the lost cluster: %v", err)
	}
	if left := s.admin.Files("s0"); !slices.Equal(left, files) {
		t.Fatalf("of %q, %q is left", files, left)
	}
	// It has the inode number of the lost file, and must lend that nothing.
	s.StartServer(1)
	s.write("other", Bytes(2, mib))
	salvage = true
	s.StartServer(0)

	Check(t, s.c.Mkdir(t.Context(), "lost+found", 0o755))
	if f := s.admin.Fsck(true); len(f) != 2 || f[0].Repaired || !strings.Contains(string(f[0].Detail), "0700") {
		t.Fatalf("with a lost+found that others can read, fsck reports %v", f)
	}
	Check(t, s.c.Remove(t.Context(), "lost+found"))
	s.admin.Fsck(true)
	s.holds(kept, content)
	s.sound()
}

func TestRestartsSetNothingAside(t *testing.T) {
	s := newSite(t, 1, Options{})
	for i := range 3 {
		s.write("f", Bytes(uint64(i), 10))
		s.StopMeta()
		s.StartMeta()
		s.holds("f", Bytes(uint64(i), 10))
		s.StopServer(0)
		s.StartServer(0)
	}
	if _, err := os.Stat(filepath.Join(s.Dir, "s0", "aside")); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("something was set aside: %v", err)
	}
}
