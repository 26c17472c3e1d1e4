package client

import (
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
)

type info struct {
	name string
	attr *pb.Attr
}

func newInfo(name string, a engine.Attr) info { return info{path.Base(name), a.Attr} }

func (i info) Name() string       { return i.name }
func (i info) Size() int64        { return i.attr.Size }
func (i info) Mode() fs.FileMode  { return fileMode(i.attr.Mode) }
func (i info) ModTime() time.Time { return time.Unix(0, i.attr.Mtime) }
func (i info) IsDir() bool        { return i.Mode().IsDir() }
func (i info) String() string     { return fs.FormatFileInfo(i) }

func (i info) Sys() any {
	a := i.attr
	st := &syscall.Stat_t{
		Ino: a.Ino, Mode: a.Mode, Uid: a.Uid, Gid: a.Gid, Rdev: uint64(a.Rdev), Size: a.Size,
		Blksize: engine.BlockSize, Blocks: a.Blocks * (sums.BlockSize / 512),
		Atim: syscall.NsecToTimespec(a.Atime), Mtim: syscall.NsecToTimespec(a.Mtime), Ctim: syscall.NsecToTimespec(a.Ctime),
	}
	setCount(&st.Nlink, a.Nlink)
	return st
}

// setCount bridges a field whose width depends on the architecture.
func setCount[T uint32 | uint64](field *T, n uint32) { *field = T(n) }

var fileTypes = map[uint32]fs.FileMode{
	syscall.S_IFDIR: fs.ModeDir, syscall.S_IFLNK: fs.ModeSymlink, syscall.S_IFIFO: fs.ModeNamedPipe, syscall.S_IFSOCK: fs.ModeSocket,
	syscall.S_IFBLK: fs.ModeDevice, syscall.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
}

var specialBits = [...]struct {
	unix uint32
	mode fs.FileMode
}{{syscall.S_ISUID, fs.ModeSetuid}, {syscall.S_ISGID, fs.ModeSetgid}, {syscall.S_ISVTX, fs.ModeSticky}}

func fileMode(unix uint32) fs.FileMode {
	mode := fs.FileMode(unix)&fs.ModePerm | fileTypes[unix&syscall.S_IFMT]
	for _, bit := range specialBits {
		if unix&bit.unix != 0 {
			mode |= bit.mode
		}
	}
	return mode
}

// unixMode leaves the type out.
func unixMode(mode fs.FileMode) uint32 {
	unix := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			unix |= bit.unix
		}
	}
	return unix
}

// dirEntry has the attributes as of the listing, if the directory may be searched.
type dirEntry struct {
	info
	fileType fs.FileMode
}

func (e dirEntry) IsDir() bool       { return e.fileType.IsDir() }
func (e dirEntry) Type() fs.FileMode { return e.fileType }
func (e dirEntry) String() string    { return fs.FormatDirEntry(e) }

func (e dirEntry) Info() (fs.FileInfo, error) {
	if e.attr == nil {
		return nil, pathError("lstat", e.name, syscall.EACCES)
	}
	return e.info, nil
}
