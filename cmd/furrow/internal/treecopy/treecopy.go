// Package treecopy copies files and trees between a host and a cluster, many
// files and parts of a file at a time. A file gets its name only when it is whole.
package treecopy

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/timing"
)

// Options tunes a copy.
type Options struct {
	// Jobs is how many files are copied at once.
	Jobs int
	// Found and Copied, if set, hear the total of bytes found so far, and each
	// count of bytes done.
	Found, Copied func(int64)
}

type copier struct {
	Options
	from, to Tree
	files    *errgroup.Group
	// segments bounds the parts of files that are in memory.
	segments chan []byte
	total    int64
	// directories get their modes and times last, innermost first.
	directories []made
	// top is the directory that receives the copy, as it is there.
	top *made
	// skipped holds the first file that was left out.
	skipped error
}

type made struct {
	name string
	info fs.FileInfo
	// existed: it may be another user's, and then stays as it is.
	existed bool
}

func newCopier(from, to Tree, o Options) *copier {
	if o.Found == nil || o.Copied == nil {
		o.Found, o.Copied = func(int64) {}, func(int64) {}
	}
	c := &copier{Options: o, from: from, to: to, segments: make(chan []byte, maxSegments)}
	for range maxSegments {
		c.segments <- nil
	}
	return c
}

// Copy copies source to destination or, if that is a directory, into it.
func Copy(ctx context.Context, from Tree, source string, to Tree, destination string, o Options) error {
	info, err := from.Stat(ctx, source)
	if err != nil {
		return err
	}
	existing, err := to.Stat(ctx, destination)
	switch base := path.Base(source); {
	case err == nil && existing.IsDir() && base != ".." && base != "/":
		destination = strings.TrimSuffix(destination, "/") + "/" + base
	case err != nil && (!errors.Is(err, fs.ErrNotExist) || !info.IsDir() && strings.HasSuffix(destination, "/")):
		return err
	}
	c := newCopier(from, to, o)
	files, working := errgroup.WithContext(ctx)
	files.SetLimit(o.Jobs)
	c.files = files
	err = c.entry(working, source, destination, info)
	if failure := files.Wait(); failure != nil || err != nil {
		return cmp.Or(failure, err)
	}
	for _, dir := range slices.Backward(c.directories) {
		if err := c.stamp(ctx, dir.name, dir.info); err != nil && (!dir.existed || !errors.Is(err, syscall.EPERM)) {
			return err
		}
	}
	return c.skipped
}

func (c *copier) entry(ctx context.Context, source, destination string, info fs.FileInfo) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case info.IsDir() && c.isTop(ctx, source, info):
		c.skipped = cmp.Or(c.skipped, fmt.Errorf("left out %q, which is the copy itself; all else was copied", source))
	case info.IsDir():
		return c.directory(ctx, source, destination, info)
	case info.Mode().IsRegular():
		c.total += info.Size()
		c.Found(c.total)
		c.files.Go(func() error { return c.file(ctx, source, destination, info) })
	case info.Mode()&fs.ModeSymlink != 0:
		c.files.Go(func() error {
			target, err := c.from.Readlink(ctx, source)
			if err != nil {
				return err
			}
			return c.replace(ctx, destination, func(temporary string) error { return c.to.Symlink(ctx, target, temporary) })
		})
	case c.skipped == nil:
		c.skipped = fmt.Errorf("left out %q, and any other FIFO, socket or device; all else was copied", source)
	}
	return nil
}

func (c *copier) directory(ctx context.Context, source, destination string, info fs.FileInfo) error {
	err := c.to.Mkdir(ctx, destination, 0o700)
	existed := err != nil
	if existed {
		if existing, statErr := c.to.Stat(ctx, destination); statErr != nil {
			return err
		} else if !existing.IsDir() {
			return &fs.PathError{Op: "copy a directory to", Path: destination, Err: syscall.ENOTDIR}
		}
	}
	if c.top == nil {
		top, err := c.to.Stat(ctx, destination)
		if err != nil {
			return err
		}
		c.top = &made{name: destination, info: top}
	}
	// One that exists may be from an interrupted copy, so it is stamped too,
	// unless it only receives the content of a source without a name.
	if nameless := slices.Contains([]string{".", "..", "/"}, path.Base(source)); !existed || !nameless {
		c.directories = append(c.directories, made{destination, info, existed})
	}
	entries, err := c.from.ReadDir(ctx, source)
	for i := 0; err == nil && i < len(entries); i++ {
		var child fs.FileInfo
		if child, err = entries[i].Info(); err == nil {
			err = c.entry(ctx, source+"/"+child.Name(), destination+"/"+child.Name(), child)
		}
	}
	return err
}

// isTop reports whether a mount has led back to the copy, which would never end. The
// inode number is only a hint, as another file system may have it too.
func (c *copier) isTop(ctx context.Context, source string, info fs.FileInfo) bool {
	if c.top == nil || info.Sys().(*syscall.Stat_t).Ino != c.top.info.Sys().(*syscall.Stat_t).Ino {
		return false
	}
	mark := "/" + temporaryName()
	if c.to.Mkdir(ctx, c.top.name+mark, 0o700) != nil {
		return false
	}
	_, err := c.from.Stat(ctx, source+mark)
	_ = c.to.Remove(ctx, c.top.name+mark) // what fails here fails the copy too
	return err == nil
}

func temporaryName() string { return ".furrow-" + rand.Text()[:12] + ".part" }

// stamp leaves out the set-id bits, as the copy may have another owner. A directory
// keeps the setgid bit that it has, which decides the group of later files.
func (c *copier) stamp(ctx context.Context, name string, info fs.FileInfo) error {
	mode := info.Mode() & (fs.ModePerm | fs.ModeSticky)
	if info.IsDir() {
		made, err := c.to.Stat(ctx, name)
		if err != nil {
			return err
		}
		mode |= made.Mode() & fs.ModeSetgid
	}
	if err := c.to.Chmod(ctx, name, mode); err != nil {
		return err
	}
	return c.to.Chtimes(ctx, name, time.Time{}, info.ModTime())
}

// replace has create make a file beside name, and then renames it.
func (c *copier) replace(ctx context.Context, name string, create func(temporary string) error) error {
	dir, _ := path.Split(name)
	temporary := dir + temporaryName()
	err := create(temporary)
	if err == nil {
		err = c.to.Rename(ctx, temporary, name)
	}
	if err == nil {
		return nil
	}
	cleanUp, cancel := context.WithTimeout(context.WithoutCancel(ctx), timing.Silence)
	defer cancel()
	_ = c.to.Remove(cleanUp, temporary) // it may never have been made
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == temporary {
		failed.Path = name
	}
	if failed, ok := errors.AsType[*os.LinkError](err); ok {
		return &fs.PathError{Op: "copy to", Path: name, Err: failed.Err}
	}
	return err
}
