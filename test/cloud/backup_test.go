package cloud

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// backUp returns what puts the metadata back to how it is now.
func (s *site) backUp() (goBack func()) {
	file, dir := filepath.Join(s.Dir, "dump"), filepath.Dir(s.ConfigFile)
	s.Run("meta", "dump", file)
	return func() {
		tc.Check(s.t, s.c.Close())
		s.Meta.Stop()
		tc.Check(s.t, os.RemoveAll(filepath.Join(dir, "meta")))
		s.Run("meta", "load", file, "--dir", dir)
		s.Meta.Start()
		s.c = tc.Dial(s.t, s.ConfigFile, nil)
	}
}

func TestATreeFromABackupLeavesNewerRunsAlone(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.write("/t/f", []byte("first"))
	s.add("--keep", "2")
	goBack := s.backUp()
	for _, content := range []string{"second", "third"} {
		s.write("/t/g", []byte(content))
		s.sync()
	}
	before := s.runs()
	goBack()
	s.write("/t/h", []byte("from the older state"))
	s.fails("from a backup", "cloud", "sync", "/t")
	tc.Equal(t, "state", s.log().State, "displaced")
	s.Try("cloud", "release", "/t")
	tc.Equal(t, "stubs", s.stubs("/t/f"), s.stubs("/t/h"))
	tc.Equal(t, "the runs are the same", slices.Equal(s.runs(), before), true)

	s.Run("cloud", "remove", "/t")
	s.Run("mv", "/t", "/older")
	s.Run("mkdir", "/t")
	s.bring("restore")
	s.sync()
	s.holds("/t/g", []byte("third"))
	s.holds("/older/f", []byte("first"))
}

func TestATreeFromABackupGoesOnIfTheBucketHasNot(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.write("/t/released", []byte("first"))
	s.add()
	s.write("/t/unsynced", []byte("second"))
	s.Admin().Settled("/t/unsynced", 1)
	s.backUp()()
	s.sync()
	files{"released": []byte("first"), "unsynced": []byte("second")}.in(t, s.export(0))

	goBack := s.backUp()
	s.Run("cloud", "release", "/t/released")
	admin := s.Admin()
	tc.Eventually(t, "its copy is deleted", func() bool { return len(admin.Files("s0")) == 1 })
	goBack()
	s.holds("/t/released", []byte("first"))
}

func TestATrialRestoreLeavesTheLiveTreeAlone(t *testing.T) {
	s := newSite(t, tc.Flags{})
	s.write("/t/f", []byte("first"))
	s.add()
	file, dir := filepath.Join(s.Dir, "dump"), filepath.Join(s.Dir, "trial")
	s.Run("meta", "dump", file)
	s.Run("meta", "load", file, "--dir", dir)
	tc.NewProcess(t, tc.Binary(), "gfmd", "--dir", dir, "--listen", "127.0.0.1:0", "--server-lease", "1s").Start()
	trial := "--config=" + filepath.Join(dir, "cluster.toml")
	tc.NewProcess(t, tc.Binary(), "gfsd", trial, "--dir", dir+"-gfsd", "--name", "new").Start()
	s.Run(trial, "rm", "/t/f")
	s.fails("none of the old gfsd", trial, "cloud", "sync", "/t")
	s.Run(trial, "cloud", "remove", "/t")
	s.write("/t/g", []byte("second"))
	s.sync()
	files{"f": []byte("first"), "g": []byte("second")}.in(t, s.export(0))
}
