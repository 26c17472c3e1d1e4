package formats

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const block, mebibyte = 4096, 1 << 20

// node is an inode of the tree that every fixture holds twice, as /plain and as
// /cloud. Fixtures outlast releases, so nothing here may change.
type node struct {
	// names has the first name, and then the hard links.
	names    []string
	mode     uint32
	uid, gid uint32
	size     int64
	// data lists the ranges that are no holes.
	data    [][2]int64
	target  string
	device  uint64
	xattrs  map[string]string
	subdirs uint64
}

// ACLs in the kernel's form: u::rw,u:77:r,g::r,m::r,o::- and u::rwx,g::rx,g:88:rx,m::rx,o::-.
const (
	accessACL  = "\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x04\x00\x4d\x00\x00\x00" + "\x04\x00\x04\x00\xff\xff\xff\xff" + "\x10\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"
	defaultACL = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x04\x00\x05\x00\xff\xff\xff\xff" + "\x08\x00\x05\x00\x58\x00\x00\x00" + "\x10\x00\x05\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"
)

var tree = []node{
	{names: []string{"dir"}, mode: unix.S_IFDIR | 0o2775, uid: 1000, gid: 2000, subdirs: 1, xattrs: map[string]string{"system.posix_acl_default": defaultACL}},
	{names: []string{"dir/sticky"}, mode: unix.S_IFDIR | 0o1777},
	{names: []string{"small"}, mode: unix.S_IFREG | 0o644, uid: 1000, gid: 1000, size: 100, data: [][2]int64{{0, 100}}, xattrs: map[string]string{"user.colour": "blue", "trusted.raw": "\x00\xff"}},
	{names: []string{"guarded"}, mode: unix.S_IFREG | 0o640, uid: 5, gid: 6, size: block, data: [][2]int64{{0, block}}, xattrs: map[string]string{"system.posix_acl_access": accessACL}},
	{names: []string{"large", "dir/again"}, mode: unix.S_IFREG | 0o4755, size: 2*mebibyte + 5000, data: [][2]int64{{0, 2*mebibyte + 5000}}},
	{names: []string{"sparse"}, mode: unix.S_IFREG | 0o600, size: 6 * mebibyte, data: [][2]int64{{2 * block, 3 * block}, {5 * block, 6 * block}, {4*mebibyte - block, 4*mebibyte + block}}},
	{names: []string{"stub"}, mode: unix.S_IFREG | 0o444, size: mebibyte + 1, data: [][2]int64{{0, mebibyte + 1}}},
	// It has more names than an inode's record holds.
	{names: strings.Split("a b c d e f g h i j k l m n o p q r s t", " "), mode: unix.S_IFREG | 0o644},
	{names: []string{"odd\xff\n name"}, mode: unix.S_IFREG, uid: 1 << 31, gid: 1 << 31, size: 1, data: [][2]int64{{0, 1}}},
	{names: []string{"dir/link"}, mode: unix.S_IFLNK | 0o777, uid: 42, gid: 43, size: 8, target: "../small"},
	{names: []string{"fifo"}, mode: unix.S_IFIFO | 0o620},
	{names: []string{"device"}, mode: unix.S_IFCHR | 0o600, device: unix.Mkdev(240, 300)},
}

func (n node) kind() uint32 { return n.mode & unix.S_IFMT }

// content repeats, in each block, the file's name and the offset.
func (n node) content() []byte {
	all := make([]byte, n.size)
	for _, r := range n.data {
		for at := r[0]; at < r[1]; at += block {
			copy(all[at:min(at+block, r[1])], bytes.Repeat(fmt.Appendf(nil, "%s at %d;", n.names[0], at), block))
		}
	}
	return all
}

func (n node) write(t *testing.T, path string) {
	f, content := tc.Must(os.Create(path))(t), n.content()
	for _, r := range n.data {
		tc.Must(f.WriteAt(content[r[0]:r[1]], r[0]))(t)
	}
	tc.Check(t, errors.Join(f.Truncate(n.size), f.Close()))
}

// timesOf gives the ith node's atime and mtime. The first ones are before 1970.
func timesOf(i int) []unix.Timespec {
	return []unix.Timespec{{Sec: int64(i-2) * 1e8, Nsec: 987654321}, {Sec: int64(i-2) * 2e8, Nsec: 123456789}}
}

func plant(t *testing.T, top string) {
	for _, n := range tree {
		path := filepath.Join(top, n.names[0])
		switch n.kind() {
		case unix.S_IFDIR:
			tc.Check(t, os.Mkdir(path, 0o700))
		case unix.S_IFLNK:
			tc.Check(t, os.Symlink(n.target, path))
		case unix.S_IFREG:
			n.write(t, path)
		default:
			tc.Check(t, unix.Mknod(path, n.mode, int(n.device)))
		}
		for _, name := range n.names[1:] {
			tc.Check(t, os.Link(path, filepath.Join(top, name)))
		}
	}
	for i, n := range tree {
		path := filepath.Join(top, n.names[0])
		if tc.Check(t, os.Lchown(path, int(n.uid), int(n.gid))); n.kind() != unix.S_IFLNK {
			tc.Check(t, unix.Chmod(path, n.mode&^unix.S_IFMT))
		}
		for name, value := range n.xattrs {
			tc.Check(t, unix.Lsetxattr(path, name, []byte(value), 0))
		}
		tc.Check(t, unix.UtimesNanoAt(unix.AT_FDCWD, path, timesOf(i), unix.AT_SYMLINK_NOFOLLOW))
	}
}

// checkTree expects the tree under top, and beside it only the other names.
func checkTree(t *testing.T, top string, others ...string) {
	t.Helper()
	for i, n := range tree {
		path := filepath.Join(top, n.names[0])
		var st, link unix.Stat_t
		tc.Check(t, unix.Lstat(path, &st))
		links := uint64(len(n.names))
		if n.kind() == unix.S_IFDIR {
			links, st.Size = 2+n.subdirs, 0
		}
		const form = "mode %o, owner %d:%d, %d links, size %d, device %d, times %v"
		tc.Equal(t, path, fmt.Sprintf(form, st.Mode, st.Uid, st.Gid, st.Nlink, st.Size, st.Rdev, []unix.Timespec{st.Atim, st.Mtim}),
			fmt.Sprintf(form, n.mode, n.uid, n.gid, links, n.size, n.device, timesOf(i)))
		tc.Equal(t, path+": attributes", fmt.Sprintf("%q", xattrsOf(t, path)), fmt.Sprintf("%q", n.xattrs))
		for _, name := range n.names {
			tc.Check(t, unix.Lstat(filepath.Join(top, name), &link))
			tc.Equal(t, name+": inode", link.Ino, st.Ino)
		}
		switch others = append(others, n.names...); n.kind() {
		case unix.S_IFLNK:
			tc.Equal(t, path, tc.Must(os.Readlink(path))(t), n.target)
		case unix.S_IFREG:
			tc.Same(t, path, tc.Must(os.ReadFile(path))(t), n.content())
			tc.Equal(t, path+": data", dataOf(t, path), n.data)
		}
	}
	var found []string
	tc.Check(t, filepath.WalkDir(top, func(path string, _ fs.DirEntry, err error) error {
		if path != top {
			found = append(found, path[len(top)+1:])
		}
		return err
	}))
	tc.Equal(t, "the names in "+top, slices.Sorted(slices.Values(found)), slices.Sorted(slices.Values(others)))
}

func xattrsOf(t *testing.T, path string) map[string]string {
	all, buffer := map[string]string{}, make([]byte, block)
	for name := range strings.SplitSeq(string(buffer[:tc.Must(unix.Llistxattr(path, buffer))(t)]), "\x00") {
		if name != "" {
			all[name] = string(buffer[:tc.Must(unix.Lgetxattr(path, name, buffer))(t)])
		}
	}
	return all
}

func dataOf(t *testing.T, path string) (ranges [][2]int64) {
	f := tc.Must(os.Open(path))(t)
	defer f.Close()
	for at := int64(0); ; {
		from, err := f.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return ranges
		}
		tc.Check(t, err)
		at = tc.Must(f.Seek(from, unix.SEEK_HOLE))(t)
		ranges = append(ranges, [2]int64{from, at})
	}
}
