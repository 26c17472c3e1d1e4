package cloud

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var serverMiB = flag.Int("capacity", 16, "the MiB of each of the two servers that take three times as much; a multiple of 8")

func TestThreeTimesTheCapacity(t *testing.T) {
	capacity := 2 * *serverMiB * mebibyte
	flags := tc.Flags{Servers: 2, ChunkSize: uint32(capacity / 16), Data: []string{"--capacity", fmt.Sprint(capacity / 2)}}
	s := newSite(t, flags)
	s.add()
	// One file alone is half as large again as the cluster.
	want := files{"huge": tc.Bytes(1, capacity*3/2)}
	for i := range 96 {
		want[fmt.Sprint("f", i)] = tc.Bytes(uint64(10+i), capacity/64+i)
	}
	dir := s.Mount().Dir + "/t"
	var writers errgroup.Group
	writers.SetLimit(3)
	writers.Go(func() error { return os.WriteFile(dir+"/huge", want["huge"], 0o644) })
	for name, data := range want {
		if name != "huge" {
			writers.Go(func() error { return os.WriteFile(dir+"/"+name, data, 0o644) })
		}
	}
	tc.Check(t, writers.Wait())
	want.in(t, s.Mount().Dir+"/t")
	if !slices.ContainsFunc(s.log().Runs, func(r run) bool { return r.Cause == "space" }) {
		t.Fatal("no run was made for space")
	}
	s.sync()
	s.Run("fsck")

	other := join(t, s.s3, flags)
	other.bring("attach")
	want.in(t, other.Mount().Dir+"/t")

	s.destroy()
	other.destroy() // its recalls in the background would count as the heir's
	heir := join(t, s.s3, flags)
	fetched := s.s3.Count("GET /data/")
	heir.bring("restore", "--take-over")
	tc.Equal(t, "data that restoring fetched", s.s3.Count("GET /data/"), fetched)
	want.in(t, heir.Mount().Dir+"/t")
}

func TestWaitingForSpaceOutlastsTheTimeoutButNotHope(t *testing.T) {
	s := newSite(t, tc.Flags{Meta: []string{"--bucket-wait", "1s"}, Data: []string{"--capacity", "16MiB"}})
	s.add()
	impatient, data := tc.Dial(t, s.ConfigFile, &client.Options{Timeout: 8 * time.Second}), tc.Bytes(1, 24*mebibyte)
	reached, written := s.s3.Hold("PUT /data/", false), make(chan error)
	go func() { written <- impatient.WriteFile(t.Context(), "/t/f", data, 0o644) }()
	<-reached
	select {
	case err := <-written:
		t.Fatalf("the writer did not wait: %v", err)
	case <-time.After(10 * time.Second):
	}
	s.s3.Heal()
	tc.Check(t, <-written)
	s.holds("/t/f", data)

	s.s3.Inject("PUT /data/", testbucket.Refuse(403, "AccessDenied", ""))
	if err := s.c.WriteFile(t.Context(), "/t/g", data, 0o644); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("writing while the sync fails: %v", err)
	}
	s.Run("rm", "/t/g")
	s.s3.Heal()
	if err := s.c.WriteFile(t.Context(), "/outside", data, 0o644); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("writing what cannot be released: %v", err)
	}
	s.Run("rm", "/outside")
	tc.Eventually(t, "there is room again", func() bool { _, err := s.c.ReadFile(t.Context(), "/t/f"); return err == nil })
	s.holds("/t/f", data)
}

func TestTheColdestGoAboveTheMark(t *testing.T) {
	s := newSite(t, tc.Flags{Meta: []string{"--release-above", "50"}, Data: []string{"--capacity", "22MiB", "--snapshot-space", "2MiB"}})
	s.add()
	for i := range 8 {
		s.write(fmt.Sprint("/t/f", i), tc.Bytes(uint64(i), mebibyte))
		s.Admin().Settled(fmt.Sprint("/t/f", i), 1)
	}
	s.sync()
	s.holds("/t/f0", tc.Bytes(0, mebibyte))
	marks := func() (all string) {
		for i := range 8 {
			all += s.stubs(fmt.Sprint("/t/f", i))
		}
		return all
	}
	tc.Equal(t, "stubs below the mark", marks(), "--------")
	// The mark is at 10 MiB, and releasing stops at 8.
	s.write("/t/unsynced", tc.Bytes(9, 2*mebibyte+mebibyte/2))
	tc.Eventually(t, "the coldest three are released", func() bool { return marks() == "-SSS----" })
	tc.Equal(t, "stubs of a file that is not synced", s.stubs("/t/unsynced"), "---")
}

func TestStubsLookLikeFilesAndRecallOnlyWhatIsTouched(t *testing.T) {
	tc.NeedCommands(t, "tar")
	s := newSite(t, tc.Flags{Servers: 2})
	data, dir := tc.Bytes(1, 5*mebibyte), s.Mount().Dir+"/t"
	s.write("/t/f", data)
	sh(t, dir, "truncate -s 9M sparse; printf one | dd of=sparse bs=1 seek=3000000 conv=notrunc; printf two | dd of=sparse bs=1 seek=3100000 conv=notrunc")
	s.add()
	const look = "stat -c '%n %s %b %i %y %z' f sparse; tar -Scf - sparse | cksum"
	s.Admin().Settled("/t/sparse", 1)
	before := sh(t, s.Mount().Dir+"/t", look)
	s.Run("cloud", "release", "/t")
	admin := s.Admin()
	tc.Eventually(t, "the servers are empty", func() bool { return len(admin.Files("s*")) == 0 })
	tc.Equal(t, "stat and tar", sh(t, s.Mount().Dir+"/t", look), before)
	s.Run("cloud", "release", "/t")
	tc.Equal(t, "a copy", sh(t, dir, "cp sparse ../copy; cmp sparse ../copy; stat -c %b ../copy"), "16")

	f, got := s.open("/t/f"), make([]byte, 100)
	tc.Equal(t, "the first hole", tc.Must(f.Seek(0, unix.SEEK_HOLE))(t), int64(len(data)))
	tc.Equal(t, "after open and seek", s.stubs("/t/f"), "SSSSS")
	tc.Must(f.ReadAt(got, mebibyte+5))(t)
	tc.Same(t, "a read", got, data[mebibyte+5:][:100])
	tc.Must(f.WriteAt(data[3*mebibyte:][:copy(data[3*mebibyte:], "written")], 3*mebibyte))(t)
	data = data[:4*mebibyte+777]
	tc.Check(t, errors.Join(f.Truncate(int64(len(data))), f.Close()))
	tc.Eventually(t, "only what was touched is back", func() bool { return s.stubs("/t/f") == "S-S-S" })

	// The stub that was cut goes into a run, and comes out of it, as it is.
	data = append(data, make([]byte, 5000)...)
	tc.Check(t, os.Truncate(dir+"/f", int64(len(data))))
	s.Run("rm", "/t/sparse")
	s.sync()
	files{"f": data}.in(t, s.export(0))
	other := join(t, s.s3, tc.Flags{})
	other.bring("attach")
	other.holds("/t/f", data)
	s.Run("cloud", "recall", "/t")
	tc.Equal(t, "after a recall", s.stubs("/t/f"), "-----")
	s.holds("/t/f", data)
}

func TestAReaderStartsBeforeTheChunkIsComplete(t *testing.T) {
	s := newSite(t, tc.Flags{ChunkSize: 64 * mebibyte})
	data := tc.Bytes(1, 12*mebibyte)
	s.write("/t/f", data)
	s.add()
	s.Run("cloud", "release", "/t")
	var first string
	for _, object := range s.s3.Objects(prefix + "/data") {
		if bytes.Contains(tc.Must(os.ReadFile(object))(t)[:1000], data[:100]) {
			first = filepath.Base(object)
		}
	}
	rest := make(chan struct{})
	s.s3.Inject("GET /data/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if path.Base(r.URL.Path) != first {
			select {
			case <-rest:
			case <-r.Context().Done():
			}
		}
		next.ServeHTTP(w, r)
	})
	got := make([]byte, 5000)
	tc.Must(s.open("/t/f").ReadAt(got, 100))(t)
	tc.Same(t, "the start", got, data[100:][:5000])
	tc.Equal(t, "while the rest is held", s.stubs("/t/f"), "S")
	close(rest)
	s.holds("/t/f", data)
}

func TestAnAttachedTreeCatchesUp(t *testing.T) {
	s := newSite(t, tc.Flags{})
	want := files{"same": tc.Bytes(1, mebibyte), "gone": tc.Bytes(2, 1000), "long": tc.Bytes(3, 40*mebibyte)}
	for name, data := range want {
		s.write("/t/"+name, data)
	}
	s.add("--keep", "1")
	other := join(t, s.s3, tc.Flags{})
	other.bring("attach")
	other.holds("/t/same", want["same"])
	open := tc.Must(other.c.Open(t.Context(), "/t/gone"))(t)
	defer open.Close()
	tc.Same(t, "gone", tc.Must(io.ReadAll(open))(t), want["gone"])
	gone := want["gone"]

	// While it is stopped, the run that it has is collected.
	other.Meta.Stop()
	s.Run("rm", "/t/gone")
	delete(want, "gone")
	want["long"], want["new"] = tc.Bytes(4, 35*mebibyte), []byte("new")
	s.write("/t/long", want["long"])
	s.write("/t/new", want["new"])
	s.sync()
	other.Meta.Start()
	other.sync()
	tc.Equal(t, "a file that has not changed", other.stubs("/t/same"), "-")
	want.in(t, other.Mount().Dir+"/t")
	got := make([]byte, len(gone))
	tc.Must(open.ReadAt(got, 0))(t)
	tc.Same(t, "an open file that the bucket no longer has", got, gone)

	other.bring("attach", "--window", "1s")
	s.write("/t/new", []byte("newer"))
	s.sync()
	tc.Eventually(t, "it follows by itself", func() bool { data, _ := other.c.ReadFile(t.Context(), "/t/new"); return string(data) == "newer" })
	other.Run("cloud", "release", "/t")
	tc.Equal(t, "a released file", other.stubs("/t/same"), "S")
}

func TestARunCostsTheSameInALargerTree(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.add("--keep", "1")
	var requests []int
	for _, dir := range []string{"/t/a", "/t/b"} {
		s.Run("mkdir", dir)
		var makers errgroup.Group
		makers.SetLimit(32)
		for i := range 2000 + 6000*len(requests) {
			makers.Go(func() error { return s.c.Symlink(t.Context(), strings.Repeat("x", 300), fmt.Sprint(dir, "/", i)) })
		}
		tc.Check(t, makers.Wait())
		s.sync()
		tc.Check(t, s.c.Lchown(t.Context(), "/t/a/1000", os.Geteuid(), -1))
		before := s.s3.Count("")
		tc.Equal(t, "inodes in the run", s.sync().Inodes, 1)
		requests = append(requests, s.s3.Count("")-before)
	}
	if requests[1] > requests[0]+4 {
		t.Fatalf("one change took %v requests", requests)
	}
}

func TestAWriteToAStubGoesToAllReplicas(t *testing.T) {
	s := newSite(t, tc.Flags{Servers: 2, Meta: []string{"--repair-rate", "1"}})
	s.Run("policy", "set", "/t", "replicas=2")
	data := tc.Bytes(1, 4*mebibyte)
	s.write("/t/f", data)
	s.add()
	s.Run("cloud", "release", "/t")
	f, admin := s.open("/t/f"), s.Admin()
	for i := range 4 {
		tc.Must(f.WriteAt(data[i*mebibyte:][:copy(data[i*mebibyte:], "written")], int64(i*mebibyte)))(t)
		tc.Check(t, f.Sync())
		tc.Equal(t, "replicas", len(admin.Chunks("/t/f")[i].Replicas), 2)
	}
	tc.Check(t, f.Close())
	admin.Identical("/t/f", 2)
	s.holds("/t/f", data)
}
