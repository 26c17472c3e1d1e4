package cloud

import (
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/furrowfs/furrow/internal/acl"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// Sixteen such inodes are more than one transaction may change.
func TestInodesWithTheLongestACLsAreRestored(t *testing.T) {
	const users = 8000
	long := binary.LittleEndian.AppendUint32(nil, 2)
	add := func(tag, id uint32) { long = binary.LittleEndian.AppendUint64(long, uint64(id)<<32|7<<16|uint64(tag)) }
	add(1, 1<<32-1)
	for uid := range uint32(users) {
		add(2, uid)
	}
	for _, tag := range []uint32{4, 16, 32} {
		add(tag, 1<<32-1)
	}
	s := newSite(t, tc.Flags{})
	tc.Check(t, s.c.Setxattr(t.Context(), "/t", acl.DefaultName, long))
	for i := range 20 {
		tc.Check(t, s.c.Mkdir(t.Context(), fmt.Sprint("/t/", i), 0o777))
	}
	s.add()
	other := join(t, s.s3, tc.Flags{})
	other.bring("attach")
	tc.Equal(t, "directories", len(tc.Must(other.c.ReadDir(t.Context(), "/t"))(t)), 20)
	tc.Same(t, "an ACL", tc.Must(other.c.Getxattr(t.Context(), "/t/19", acl.DefaultName))(t), long)
}
