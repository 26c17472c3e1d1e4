package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
)

const (
	firstPage, laterPages = 256, 1024
	// plusEntries is how many entries of a listing come with their attributes,
	// unless the caller shows by its lookups that it wants more. A bare listing
	// of a huge directory should not fill the kernel with inodes.
	plusEntries = 4096
	// The offsets after "." and "..". Those of other entries are their cookies,
	// which stay valid whatever is added or removed.
	afterDot, afterDotDot = 1, 2
)

// listing is an open directory. The kernel makes one request on it at a time.
type listing struct {
	// page holds the entries that follow the offset at.
	page    engine.Page
	at      uint64
	fetched bool
	listed  int
	// wanted is set once the caller has looked up entries past plusEntries.
	wanted bool
	// removals and asked are the directory's counts when the page was fetched.
	removals, asked uint32
}

func (f *fileSystem) OpenDir(_ interrupt, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	s := step{who: thread(in.Pid), link: link{dir: id.Ino(in.NodeId)}}
	if trail := f.inodes.trail(s); trail != nil {
		r := f.requests.begin(&in.InHeader)
		defer r.end()
		if _, err := f.engine.Lookup(r, r.who(), s.dir, trail); err != nil {
			f.inodes.answered(s, 0, err)
			return f.status(err)
		}
	}
	out.Fh = f.listings.add(new(listing))
	return gofuse.OK
}

func (f *fileSystem) ReleaseDir(in *gofuse.ReleaseIn) { f.listings.remove(in.Fh) }

// FsyncDir has nothing to do: a change of names is on disk when it returns.
func (f *fileSystem) FsyncDir(interrupt, *gofuse.FsyncIn) gofuse.Status { return gofuse.OK }

func (f *fileSystem) ReadDir(_ interrupt, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return f.list(in, false, func(e gofuse.DirEntry) (*gofuse.EntryOut, bool) { return nil, out.AddDirEntry(e) })
}

func (f *fileSystem) ReadDirPlus(_ interrupt, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return f.list(in, true, func(e gofuse.DirEntry) (*gofuse.EntryOut, bool) {
		entry := out.AddDirLookupEntry(e)
		return entry, entry != nil
	})
}

func (f *fileSystem) list(in *gofuse.ReadIn, plus bool, add func(gofuse.DirEntry) (*gofuse.EntryOut, bool)) gofuse.Status {
	l, dir := f.listings.get(in.Fh), id.Ino(in.NodeId)
	var now inode
	f.inodes.with(dir, func(n *inode) { now = *n })
	if !l.fetched || in.Offset == 0 || in.Offset != l.at || len(l.page.Entries) == 0 && l.page.More {
		if err := f.fetch(in, l, plus, now); err != nil {
			return f.status(err)
		}
	}
	for _, dot := range []gofuse.DirEntry{{Name: ".", Ino: in.NodeId, Off: afterDot}, {Name: "..", Ino: uint64(l.page.Parent), Off: afterDotDot}} {
		if dot.Mode = syscall.S_IFDIR; l.at < dot.Off {
			if _, fits := add(dot); !fits {
				return gofuse.OK
			}
			l.at = dot.Off
		}
	}
	for _, entry := range l.page.Entries {
		name := string(entry.Name)
		out, fits := add(gofuse.DirEntry{Name: name, Ino: entry.Ino, Mode: entry.Type, Off: entry.Cookie})
		if !fits {
			break
		}
		// An entry from before a removal would put the name back in the kernel's cache.
		if out != nil && now.removals == l.removals {
			if a, ok := f.engine.AttrOf(&l.page, entry); ok && a.Life > 0 {
				f.entry(out, in.NodeId, name, a, nil)
			}
		}
		l.page.Entries, l.at, l.listed = l.page.Entries[1:], entry.Cookie, l.listed+1
	}
	return gofuse.OK
}

func (f *fileSystem) fetch(in *gofuse.ReadIn, l *listing, plus bool, now inode) error {
	r := f.requests.begin(&in.InHeader)
	defer r.end()
	// The kernel checked the opener. Its right stays with the descriptor, whoever
	// reads it and whatever the mode is by now, so the mount asks as root.
	who, limit := engine.Caller{}, laterPages
	if in.Offset == 0 {
		limit, l.listed = firstPage, 0
	}
	l.wanted = l.listed >= plusEntries && (l.wanted || now.asked != l.asked)
	page, err := f.engine.ReadDir(r, who, id.Ino(in.NodeId), in.Offset, limit, plus && (l.listed < plusEntries || l.wanted))
	if err != nil {
		return err
	}
	l.page, l.at, l.fetched, l.removals, l.asked = page, in.Offset, true, now.removals, now.asked
	return nil
}
