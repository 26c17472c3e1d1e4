package model

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/acl"
)

// operation is one call, with all its arguments drawn.
type operation struct {
	name  string
	paths []string
	run   func(*side) (any, error)
}

func on(path, name string, call func(path string) error) operation {
	return asking(path, name, func(path string) (any, error) { return nil, call(path) })
}

func asking(path, name string, call func(path string) (any, error)) operation {
	return operation{name, []string{path}, func(s *side) (any, error) { return call(s.at(path)) }}
}

func (n *names) operation() operation {
	return pick(n.round, n.create, n.create, n.move, n.openFile, n.useOpen, n.setAttr, n.setAttr, n.setXattr, n.query)()
}

// mode leans towards permissions that let the other users get somewhere.
func (n *names) mode() uint32 {
	return (n.Uint32() | pick[uint32](n.round, 0, 0o700, 0o755, 0o777)) & pick[uint32](n.round, 0o777, 0o7777)
}

func (n *names) create() operation {
	path, mode := n.fresh(), n.mode()
	switch n.IntN(8) {
	case 0:
		// No target leads out of the tree.
		target := pick(n.round, "a", "b", "c/a", ".", "nowhere")
		return on(path, "symlink "+target, func(p string) error { return unix.Symlink(target, p) })
	case 1:
		mode |= pick[uint32](n.round, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR, unix.S_IFBLK, unix.S_IFREG)
		return on(path, fmt.Sprintf("mknod %o", mode), func(p string) error { return unix.Mknod(p, mode, int(unix.Mkdev(240, 300))) })
	case 2:
		from := n.existing()
		return operation{"link", []string{from, path}, func(s *side) (any, error) { return nil, unix.Link(s.at(from), s.at(path)) }}
	case 3, 4:
		return on(path, fmt.Sprintf("mkdir %o", mode), func(p string) error { return unix.Mkdir(p, mode) })
	}
	return n.open(path, unix.O_CREAT|pick(n.round, 0, unix.O_EXCL))
}

func (n *names) move() operation {
	from, to := n.existing(), pick(n.round, n.existing, n.fresh)()
	switch n.IntN(5) {
	case 0:
		return on(from, "unlink", unix.Unlink)
	case 1:
		return on(from, "rmdir", unix.Rmdir)
	}
	flags := pick[uint](n.round, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
	return operation{fmt.Sprint("rename ", flags), []string{from, to}, func(s *side) (any, error) {
		return nil, unix.Renameat2(unix.AT_FDCWD, s.at(from), unix.AT_FDCWD, s.at(to), flags)
	}}
}

func (n *names) openFile() operation {
	return n.open(n.existing(), pick(n.round, 0, 0, 0, unix.O_NOFOLLOW, unix.O_DIRECTORY, unix.O_TMPFILE))
}

// open perhaps writes, and then keeps the descriptor or closes it.
func (n *names) open(path string, flags int) operation {
	flags |= pick(n.round, unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR) | pick(n.round, 0, 0, unix.O_TRUNC, unix.O_APPEND)
	mode, slot, text := n.mode(), n.IntN(2*len(n.local.open)), pick(n.round, "", "x", "some text")
	return operation{fmt.Sprintf("open %#o mode %o slot %d write %q", flags, mode, slot, text), []string{path}, func(s *side) (any, error) {
		fd, err := unix.Open(s.at(path), flags|unix.O_NONBLOCK|unix.O_CLOEXEC, mode)
		if err != nil {
			return nil, err
		}
		// A write to a FIFO stays in the kernel, and FUSE does not stamp it. Seeking
		// finds one out, and unlike stat does not refresh the kernel's attributes.
		var written string
		if _, err := unix.Seek(fd, 0, unix.SEEK_CUR); !errors.Is(err, unix.ESPIPE) {
			written = outcome(unix.Write(fd, []byte(text)))
		}
		if slot < len(s.open) {
			return written, s.keep(slot, fd)
		}
		return written, unix.Close(fd)
	}}
}

// useOpen works through a descriptor, which another user may have opened.
func (n *names) useOpen() operation {
	slot, offset, mode := n.IntN(len(n.local.open)), n.Int64N(40), n.mode()
	with := func(name string, call func(fd int) (any, error)) operation {
		return operation{fmt.Sprintf("%s slot %d (%d, %o)", name, slot, offset, mode), nil, func(s *side) (any, error) {
			result, err := call(s.open[slot])
			var st unix.Stat_t
			err = errors.Join(err, unix.Fstat(s.open[slot], &st))
			return fmt.Sprint(result, " ", describe(&st)), err
		}}
	}
	return pick(n.round,
		with("pwrite", func(fd int) (any, error) { return unix.Pwrite(fd, []byte("more"), offset) }),
		with("pread", func(fd int) (any, error) {
			data := make([]byte, 16)
			count, err := unix.Pread(fd, data, offset)
			return data[:max(count, 0)], err
		}),
		with("ftruncate", func(fd int) (any, error) { return nil, unix.Ftruncate(fd, offset) }),
		with("fallocate", func(fd int) (any, error) { return nil, unix.Fallocate(fd, 0, offset, 8) }),
		with("fchmod", func(fd int) (any, error) { return nil, unix.Fchmod(fd, mode) }),
	)
}

func (n *names) setAttr() operation {
	path := n.existing()
	switch n.IntN(6) {
	case 0:
		uid, gid := pick(n.round, -1, pick(n.round, uids...)), pick(n.round, -1, pick(n.round, gids...), pick(n.round, gids...))
		// FUSE sends chown(-1, -1) just as it announces a write, so where a file is open
		// for writing, a stranger's clears its set-id bits in place of failing.
		if info, err := os.Lstat(n.local.at(path)); err == nil && info.Mode()&(os.ModeSetuid|os.ModeSetgid) != 0 && uid < 0 && gid < 0 {
			gid = pick(n.round, gids...)
		}
		return on(path, fmt.Sprint("lchown ", uid, gid), func(p string) error { return unix.Lchown(p, uid, gid) })
	case 1:
		size := n.Int64N(40)
		// POSIX leaves open whether a truncate to the same size changes the times.
		// Furrow's always does; that of tmpfs only if the file has pages.
		if info, err := os.Stat(n.local.at(path)); err == nil && info.Size() == size && info.Sys().(*syscall.Stat_t).Blocks == 0 {
			size++
		}
		return on(path, fmt.Sprint("truncate ", size), func(p string) error { return unix.Truncate(p, size) })
	case 2:
		return n.setTimes(path)
	}
	mode := n.mode()
	return on(path, fmt.Sprintf("chmod %o", mode), func(p string) error { return unix.Chmod(p, mode) })
}

func (n *names) setTimes(path string) operation {
	times := make([]unix.Timespec, 2)
	for i := range times {
		times[i] = pick(n.round, unix.Timespec{Nsec: unix.UTIME_NOW}, unix.Timespec{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(n.Int64N(4e18)-1e18))
	}
	return asking(path, fmt.Sprint("utimensat ", times), func(p string) (any, error) {
		var st unix.Stat_t
		err := errors.Join(unix.UtimesNanoAt(unix.AT_FDCWD, p, times, unix.AT_SYMLINK_NOFOLLOW), unix.Lstat(p, &st))
		return []bool{st.Atim == times[0], st.Mtim == times[1]}, err
	})
}

func (n *names) xattrName() string {
	return pick(n.round, "user.a", "user.a", "user.b", "trusted.a", "security.a", "other.a", acl.AccessName, acl.DefaultName)
}

func (n *names) setXattr() operation {
	path, name, flags := n.existing(), n.xattrName(), pick(n.round, 0, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE)
	value := []byte(pick(n.round, "", "v", "a\x00value"))
	switch n.IntN(4) {
	case 0:
		return on(path, "removexattr "+name, func(p string) error { return unix.Lremovexattr(p, name) })
	case 1, 2:
		name, value = pick(n.round, acl.AccessName, acl.DefaultName), n.acl()
	}
	return on(path, fmt.Sprintf("setxattr %s %x %d", name, value, flags), func(p string) error { return unix.Lsetxattr(p, name, value, flags) })
}

// acl returns a list in the kernel's form. One that names somebody may lack the mask that it needs.
func (n *names) acl() []byte {
	const owner, user, owningGroup, group, mask, other = 1, 2, 4, 8, 16, 32
	list := binary.LittleEndian.AppendUint32(nil, 2)
	add := func(tag uint16, id int, wanted bool) {
		if wanted {
			list = binary.LittleEndian.AppendUint16(list, tag)
			list = binary.LittleEndian.AppendUint16(list, pick(n.round, 7, uint16(n.IntN(8))))
			list = binary.LittleEndian.AppendUint32(list, uint32(id))
		}
	}
	add(owner, -1, true)
	add(user, pick(n.round, uids...), n.IntN(2) == 0)
	add(owningGroup, -1, true)
	add(group, pick(n.round, gids...), n.IntN(2) == 0)
	add(mask, -1, n.IntN(4) > 0)
	add(other, -1, true)
	return list
}

func (n *names) query() operation {
	path, name, room, access := n.existing(), n.xattrName(), pick(n.round, 0, 2, 256, 256), n.Uint32N(8)
	return pick(n.round,
		asking(path, "stat", func(p string) (any, error) {
			var st unix.Stat_t
			err := unix.Stat(p, &st)
			return describe(&st), err
		}),
		asking(path, "readlink", func(p string) (any, error) {
			target, err := os.Readlink(p)
			return target, errors.Unwrap(err)
		}),
		asking(path, "list", func(p string) (any, error) {
			entries, err := os.ReadDir(p)
			var names []string
			for _, entry := range entries {
				names = append(names, entry.Name()+entry.Type().String())
			}
			return names, errors.Unwrap(err)
		}),
		asking(path, fmt.Sprint("getxattr ", name, " ", room), func(p string) (any, error) { return getXattr(p, name, room) }),
		asking(path, "listxattr", func(p string) (any, error) { return listXattrs(p) }),
		on(path, fmt.Sprint("access ", access), func(p string) error { return unix.Access(p, access) }),
	)
}
