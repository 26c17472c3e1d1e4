package archive_test

import (
	"errors"
	"os"
	"testing"

	"github.com/furrowfs/furrow/internal/cloud/archive"
	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestAPatrolComesToEveryPage(t *testing.T) {
	t.Parallel()
	s3 := testbucket.Start(t)
	a := archive.Open(bucket.Open(s3.Address("p"), 0), archive.NewCache(1<<24))
	editor := a.Edit(nil, 1)
	for ino := archive.Top; ino < 100; ino++ {
		tc.Check(t, editor.Put(t.Context(), archive.InodeKey(ino), &pb.BucketInode{Target: make([]byte, 3000)}))
	}
	root := tc.Must(editor.Finish(t.Context()))(t)
	round := func() (err error) {
		for from, first := archive.Key(""), true; err == nil && (first || from != ""); first = false {
			from, err = a.Patrol(t.Context(), root, from, 2)
		}
		return err
	}
	tc.Check(t, round())
	objects := s3.Objects("p/pages")
	if len(objects) < 5 {
		t.Fatalf("only %d pages", len(objects))
	}
	for _, page := range objects {
		tc.Check(t, os.Rename(page, page+"x"))
		if err := round(); !errors.Is(err, archive.ErrPageLost) {
			t.Fatalf("without %s: %v", page, err)
		}
		tc.Check(t, os.Rename(page+"x", page))
	}
}
