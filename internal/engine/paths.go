package engine

import (
	"bytes"
	"context"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Linux's limits.
const (
	maxPath     = 4095
	maxSymlinks = 40
)

// Process returns the identity of this process.
func Process() Caller {
	return Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Groups: func() (groups []uint32) {
		ids, _ := os.Getgroups()
		for _, gid := range ids {
			groups = append(groups, uint32(gid))
		}
		return groups
	}}
}

// walk follows paths for one operation. A relative path starts at the top
// directory, and so does the target of an absolute symbolic link.
type walk struct {
	engine   *Engine
	caller   Caller
	symlinks int
}

func components(path string) (names [][]byte, err error) {
	switch {
	case path == "":
		return nil, syscall.ENOENT
	case len(path) > maxPath:
		return nil, syscall.ENAMETOOLONG
	}
	return slices.DeleteFunc(bytes.Split([]byte(path), []byte("/")), func(name []byte) bool { return len(name) == 0 }), nil
}

// Resolve returns what a path names. follow says whether a symbolic link at its
// end is followed; a trailing slash does so too, and demands a directory.
func (e *Engine) Resolve(ctx context.Context, c Caller, path string, follow bool) (Found, error) {
	names, err := components(path)
	if err != nil {
		return Found{}, err
	}
	slash := strings.HasSuffix(path, "/")
	found, err := (&walk{engine: e, caller: c}).from(ctx, id.Root, names, follow || slash)
	if err == nil && slash && !found.Is(syscall.S_IFDIR) {
		err = syscall.ENOTDIR
	}
	return found, err
}

func (w *walk) from(ctx context.Context, dir id.Ino, names [][]byte, follow bool) (Found, error) {
	for {
		found, err := w.engine.Lookup(ctx, w.caller, dir, nil, names...)
		if err != nil || !found.Is(syscall.S_IFLNK) || found.Followed == len(names) && !follow {
			return found, err
		}
		rest := names[found.Followed:]
		if dir, names, err = w.enter(found.Dir, found.Target); err != nil {
			return Found{}, err
		}
		if names = append(names, rest...); len(rest) == 0 && bytes.HasSuffix(found.Target, []byte("/")) {
			names = append(names, []byte("."))
		}
	}
}

// enter returns where a symbolic link in dir leads.
func (w *walk) enter(dir id.Ino, target []byte) (id.Ino, [][]byte, error) {
	if w.symlinks++; w.symlinks > maxSymlinks {
		return 0, nil, syscall.ELOOP
	}
	if bytes.HasPrefix(target, []byte("/")) {
		dir = id.Root
	}
	names, err := components(string(target))
	return dir, names, err
}

// Leaf is the last name of a path, and the directory that holds it.
type Leaf struct {
	Dir id.Ino
	// Name is nil if the path ends in no name of its own: "/", "." or "..".
	Name []byte
	// Slash says that the path ended in one.
	Slash bool
}

// Leaf resolves all of a path but its last name.
func (e *Engine) Leaf(ctx context.Context, c Caller, path string) (Leaf, error) {
	names, err := components(path)
	if err != nil {
		return Leaf{}, err
	}
	return (&walk{engine: e, caller: c}).leaf(ctx, id.Root, names, strings.HasSuffix(path, "/"))
}

func (w *walk) leaf(ctx context.Context, dir id.Ino, names [][]byte, slash bool) (Leaf, error) {
	leaf := Leaf{Dir: dir, Slash: slash}
	if last := len(names) - 1; last >= 0 && string(names[last]) != "." && string(names[last]) != ".." {
		leaf.Name, names = names[last], names[:last]
	}
	if len(names) == 0 {
		return leaf, nil
	}
	found, err := w.from(ctx, dir, names, true)
	leaf.Dir = id.Ino(found.GetIno())
	return leaf, err
}

// OpenPath is Open for a path. A symbolic link at its end is followed, if
// follow is set, even if the file that it names has yet to be created.
func (e *Engine) OpenPath(ctx context.Context, c Caller, path string, follow bool, q *pb.OpenRequest) (Opened, error) {
	w, dir := &walk{engine: e, caller: c}, id.Root
	names, err := components(path)
	for err == nil {
		var leaf Leaf
		if leaf, err = w.leaf(ctx, dir, names, strings.HasSuffix(path, "/")); err != nil {
			break
		}
		if leaf.Name == nil || leaf.Slash {
			return w.openDirectory(ctx, dir, names, q)
		}
		q.Dir, q.Name = uint64(leaf.Dir), leaf.Name
		opened, err := e.Open(ctx, c, q)
		if err != nil || !opened.Is(syscall.S_IFLNK) {
			return opened, err
		}
		if !follow {
			return Opened{}, syscall.ELOOP
		}
		path = string(opened.Target)
		if dir, names, err = w.enter(leaf.Dir, opened.Target); err != nil {
			return Opened{}, err
		}
	}
	return Opened{}, err
}

func (w *walk) openDirectory(ctx context.Context, dir id.Ino, names [][]byte, q *pb.OpenRequest) (Opened, error) {
	if q.Create {
		return Opened{}, syscall.EISDIR
	}
	found, err := w.from(ctx, dir, names, true)
	if err == nil && !found.Is(syscall.S_IFDIR) {
		err = syscall.ENOTDIR
	}
	return Opened{Attr: found.Attr}, err
}
