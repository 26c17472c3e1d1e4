package gfmd_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

func TestTheScrubFindsWhatNobodyReads(t *testing.T) {
	_, cl, admin := replicated(t, 2, Options{Servers: 2, Meta: func(m *gfmd.Config) { m.Timers.ScrubEvery = 500 * time.Millisecond }})
	Check(t, cl.WriteFile(t.Context(), "f", Bytes(1, mib), 0o644))
	path := admin.File("s1", admin.Settled("f", 2)[0])
	want := Must(os.ReadFile(path))(t)
	Flip(t, path, DataOffset+77_777)
	Eventually(t, "the copy is whole again", func() bool { got, _ := os.ReadFile(path); return bytes.Equal(got, want) })
}

func summary(findings []*pb.Finding) (lines []string) {
	for _, f := range findings {
		lines = append(lines, fmt.Sprint(f.Problem, " ", string(f.Path), " ", f.Server, " ", f.Repaired))
	}
	slices.Sort(lines)
	return lines
}

func TestFsck(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2})
	expect := func(repair bool, want ...string) {
		t.Helper()
		// What is kept gets its second copy from fsck or from repair, whichever is first.
		got := slices.DeleteFunc(summary(admin.Fsck(repair)), func(line string) bool { return strings.Contains(line, "UNDER_REPLICATED /lost+found/") })
		if !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	Check(t, errors.Join(cl.Mkdir(t.Context(), "d", 0o755), cl.WriteFile(t.Context(), "d/f", Bytes(1, 9000), 0o644), cl.WriteFile(t.Context(), "gone", Bytes(2, 10), 0o644)))
	expect(false)
	orphan := admin.File("s0", admin.Settled("gone", 2)[0])
	content := Must(os.ReadFile(orphan))(t)
	Check(t, cl.Remove(t.Context(), "gone"))
	Eventually(t, "its space is free", func() bool { return len(admin.Files("s*")) == 2 })
	Check(t, os.WriteFile(orphan, content, 0o600))
	Flip(t, admin.File("s1", admin.Settled("d/f", 2)[0]), DataOffset+8999)
	Eventually(t, "the deletion is off the queue", func() bool { return len(admin.Fsck(false)) == 2 })
	expect(false, "PROBLEM_DAMAGED /d/f s1 false", "PROBLEM_ORPHAN  s0 false")
	expect(true, "PROBLEM_DAMAGED /d/f s1 true", "PROBLEM_ORPHAN  s0 true")
	kept := Must(cl.ReadDir(t.Context(), "lost+found"))(t)
	Same(t, "the orphan", Must(cl.ReadFile(t.Context(), "lost+found/"+kept[0].Name()))(t), Bytes(2, 10))
	Check(t, cl.RemoveAll(t.Context(), "lost+found"))
	expect(false)
	c.StopServer(0)
	c.StartServer(2)
	time.Sleep(Quick().ServerLease * 11 / 10)
	expect(false, "PROBLEM_UNDER_REPLICATED /d/f  false")
	expect(true, "PROBLEM_UNDER_REPLICATED /d/f  true")
	expect(false)
	c.StopServer(1)
	c.StopServer(2)
	Eventually(t, "the file is reported unavailable", func() bool {
		found, _ := admin.Steps(rpc.Fsck, &pb.StepRequest{})
		return len(found.Findings) == 1 && found.Findings[0].Problem == pb.Problem_PROBLEM_UNAVAILABLE
	})
}

// keepWriting changes a file until the returned function is called, which gives its content.
func keepWriting(t *testing.T, cl *client.Client, name string, size int) (stop func() []byte) {
	data := Bytes(1, size)
	Check(t, cl.WriteFile(t.Context(), name, data, 0o644))
	f := Must(cl.OpenFile(t.Context(), name, os.O_RDWR, 0))(t)
	ctx, cancel := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			offset := i * 300_007 % (size - 5000)
			copy(data[offset:], Bytes(uint64(i), 5000))
			if _, err := f.WriteAt(data[offset:][:5000], int64(offset)); err != nil {
				t.Error(err)
				return
			}
			time.Sleep(5 * time.Millisecond)
		}
	})
	return func() []byte {
		cancel()
		writer.Wait()
		Check(t, f.Close())
		return data
	}
}

func TestDrainUnderWrites(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 3})
	stop := keepWriting(t, cl, "f", 9*mib)
	held := len(admin.Files("s1"))
	if moved := Must(admin.Steps(rpc.Drain, &pb.StepRequest{Server: "s1"}))(t); int(moved.Chunks) != held {
		t.Errorf("it says that it moved %d chunks of %d", moved.Chunks, held)
	}
	data := stop()
	if <-c.Servers[1].Done(); len(admin.Files("s1")) != 0 || len(admin.Status().Servers) != 2 {
		t.Errorf("the server has %d files left, and status lists %d servers", len(admin.Files("s1")), len(admin.Status().Servers))
	}
	admin.Identical("f", 2)
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
	if _, err := admin.Steps(rpc.Drain, &pb.StepRequest{Server: "s0"}); err == nil || !strings.Contains(err.Error(), `cannot move "/f": no other gfsd`) {
		t.Errorf("with nowhere to go: got %v", err)
	}
	Must(admin.Steps(rpc.Drain, &pb.StepRequest{Server: "s0", Cancel: true}))(t)
	Check(t, cl.WriteFile(t.Context(), "g", data, 0o644))
	admin.Identical("g", 2)
}

func TestRebalanceUnderWrites(t *testing.T) {
	c, cl, admin := replicated(t, 1, Options{})
	stop := keepWriting(t, cl, "f", 12*mib)
	c.StartServer(1)
	c.StartServer(2)
	moved := Must(admin.Steps(rpc.Rebalance, &pb.StepRequest{}))(t)
	data := stop()
	Eventually(t, "each server has its share", func() bool {
		return len(admin.Files("s0")) == 4 && len(admin.Files("s1")) == 4 && len(admin.Files("s2")) == 4
	})
	if again := Must(admin.Steps(rpc.Rebalance, &pb.StepRequest{}))(t); moved.Chunks != 8 || again.Chunks != 0 {
		t.Errorf("moved %d chunks, and then %d; want 8 and none", moved.Chunks, again.Chunks)
	}
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), data)
}

func TestSpaceComesBackInBatchesAcrossARestart(t *testing.T) {
	c, cl, admin := replicated(t, 2, Options{Servers: 2})
	const chunks = 100
	for _, name := range []string{"cut", "removed"} {
		f := Must(cl.Create(t.Context(), name))(t)
		for i := range int64(chunks) {
			Must(f.WriteAt([]byte("data"), i*mib))(t)
		}
		Check(t, f.Close())
	}
	kept := Must(cl.Open(t.Context(), "removed"))(t)
	Check(t, errors.Join(cl.Truncate(t.Context(), "cut", mib+2), cl.Remove(t.Context(), "removed")))
	c.StopMeta()
	c.StartMeta()
	Eventually(t, "the cut chunks are gone", func() bool { return len(admin.Files("s0")) == chunks+2 })
	got := make([]byte, 4)
	Must(kept.ReadAt(got, (chunks-1)*mib))(t)
	Same(t, "the open file without a name", got, []byte("data"))
	Check(t, errors.Join(kept.Close(), cl.Truncate(t.Context(), "cut", 3*mib)))
	Eventually(t, "its chunks are gone too", func() bool { return len(admin.Files("s*")) == 4 })
	want := make([]byte, 3*mib)
	copy(want[mib:], want[:copy(want, "data")][:2])
	Same(t, "the file that was cut and extended", Must(cl.ReadFile(t.Context(), "cut"))(t), want)
}

func TestAnEmptyStoreDoesNotPassForAnOldCluster(t *testing.T) {
	c := Start(t, Options{})
	c.StopMeta()
	dir := filepath.Dir(c.ConfigFile)
	Check(t, os.RemoveAll(filepath.Join(dir, "meta")))
	_, err := gfmd.Start(t.Context(), gfmd.Config{Dir: dir, Listen: "127.0.0.1:0", Timers: Quick(), Log: c.ServerConfig(0).Log})
	if err == nil || !strings.Contains(err.Error(), "the metadata store is empty") {
		t.Errorf("got %v", err)
	}
}

func TestAClusterFileWithAMistakeIsLeftAlone(t *testing.T) {
	c := Start(t, Options{})
	c.StopMeta()
	edited := append(Must(os.ReadFile(c.ConfigFile))(t), "typo = 1\n"...)
	Check(t, os.WriteFile(c.ConfigFile, edited, 0o600))
	c.StartMeta()
	Same(t, "the file", Must(os.ReadFile(c.ConfigFile))(t), edited)
}
