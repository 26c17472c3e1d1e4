package cloud

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestAStalledOwnerCollectsNothingOfItsHeir(t *testing.T) {
	for _, whose := range []string{"own", "inherited"} {
		t.Run(whose+" runs", func(t *testing.T) {
			s := newSite(t, tc.Flags{})
			s.write("/t/f", []byte("old"))
			s.add()
			s.write("/t/f", []byte("new"))
			s.sync()
			if whose == "inherited" {
				s = join(t, s.s3, tc.Flags{})
				s.bring("restore", "--take-over")
			}
			reached := s.s3.Hold("DELETE /runs/", false)
			s.Run("cloud", "add", "/t", url, "--keep", "1")
			wait := s.Background("cloud", "sync", "/t")
			<-reached
			heir := join(t, s.s3, tc.Flags{})
			heir.bring("restore", "--take-over", "--run", "1")
			s.s3.Heal()
			wait()
			heir.holds("/t/f", []byte("old"))
			files{"f": []byte("old")}.in(t, heir.export(0))
		})
	}
}

func TestARecalledChunkIsReadBackAgain(t *testing.T) {
	s, data := newSite(t, tc.Flags{}), tc.Bytes(1, 5000)
	s.write("/t/f", data)
	s.add()
	s.Run("cloud", "release", "/t")
	s.Run("cloud", "recall", "/t")
	tc.Flip(t, s.s3.Objects(prefix + "/data")[0], 100)
	s.fails("damaged", "cloud", "release", "/t")
	s.holds("/t/f", data)
}

func TestUnpublishedWritesDoNotShowWhenAFileGrows(t *testing.T) {
	const size = 12 * mebibyte
	s := newSite(t, tc.Flags{Meta: []string{"--client-lease", "2s"}, Data: []string{"--capacity", "8MiB"}})
	s.add()
	mount, data := s.Mount(), tc.Bytes(1, size)
	f := tc.Must(os.Create(mount.Dir + "/t/f"))(t)
	tc.Check(t, syscall.Flock(int(f.Fd()), syscall.LOCK_EX))
	// The writer waits for space until a run has taken in what it could not publish.
	reached, ended := s.s3.Hold("GET /data/", false), make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = f.Write(data) // the mount is killed meanwhile
		f.Close()
	}()
	<-reached
	mount.Kill()
	<-ended
	s.s3.Heal()
	// The lock is passed on once the writer's lease has run out.
	next := tc.Must(os.Open(s.Mount().Dir + "/t/f"))(t)
	tc.Check(t, syscall.Flock(int(next.Fd()), syscall.LOCK_EX))
	tc.Check(t, next.Close())
	grow := func(s *site) {
		published := tc.Must(s.c.Stat(t.Context(), "/t/f"))(t).Size()
		want := append(slices.Clone(data[:published]), make([]byte, size-published)...)
		f := s.open("/t/f")
		tc.Check(t, f.Truncate(size))
		tc.Check(t, f.Close())
		s.holds("/t/f", want)
		s.sync()
		files{"f": want}.in(t, s.export(0))
	}
	grow(s)
	heir := join(t, s.s3, tc.Flags{})
	heir.bring("restore", "--take-over", "--run", "2")
	grow(heir)
}

func TestLostManifestsAndPagesAreWrittenAgain(t *testing.T) {
	s := newSite(t, tc.Flags{})
	want := files{"stub": tc.Bytes(1, 5000)}
	s.write("/t/stub", want["stub"])
	s.write("/t/nameless", []byte("open"))
	s.add("--keep", "1")
	s.Run("cloud", "release", "/t")
	nameless := s.open("/t/nameless")
	s.Run("rm", "/t/nameless")
	s.sync()
	remove := func(object string) {
		name := tc.Must(filepath.Rel(filepath.Join(s.s3.Dir, prefix), object))(t)
		tc.Check(t, bucket.Open(s.s3.Address(prefix), 0).Delete(t.Context(), name))
	}
	for i, dir := range []string{"/runs", "/pages"} {
		for j, harm := range []func(string){
			remove,
			func(object string) { tc.Flip(t, object, 20) },
		} {
			harm(s.s3.Objects(prefix + dir)[0])
			// Once in a window with a change, and once in an idle one.
			if name := fmt.Sprint("f", i); j == 0 {
				want[name] = []byte(name)
				s.write("/t/"+name, want[name])
				s.Admin().Settled("/t/"+name, 1)
			}
			s.sync()
			want.in(t, s.export(0))
		}
	}
	tc.Equal(t, "pages", len(s.s3.Objects(prefix+"/pages")), 1)

	// A gfmd that has no page in its cache.
	remove(s.s3.Objects(prefix + "/pages")[0])
	s.Meta.Stop()
	s.Meta.Start()
	for name := range want {
		s.Run("rm", "/t/"+name)
	}
	s.sync()
	files{}.in(t, s.export(0))
	got := make([]byte, 4)
	tc.Must(nameless.ReadAt(got, 0))(t)
	tc.Equal(t, "a stub that is open but removed", string(got), "open")
}

func TestAnAttachedStubThatWasCutCanBeReleasedAgain(t *testing.T) {
	s, data := newSite(t, tc.Flags{}), tc.Bytes(1, 20000)
	s.write("/t/f", data)
	s.add()
	s.Run("cloud", "release", "/t")
	data = data[:7777]
	tc.Check(t, s.open("/t/f").Truncate(int64(len(data))))
	s.sync()
	other := join(t, s.s3, tc.Flags{Servers: 2, Meta: []string{"--server-lease", "2s", "--seal-after", "1h"}})
	other.bring("attach")
	other.holds("/t/f", data)
	other.Run("cloud", "release", "/t")
	tc.Equal(t, "stubs", other.stubs("/t/f"), "S")
	other.holds("/t/f", data)
	other.Servers[slices.Index([]string{"s0", "s1"}, other.Admin().Chunks("/t/f")[0].Replicas[0])].Kill()
	other.holds("/t/f", data)
}
