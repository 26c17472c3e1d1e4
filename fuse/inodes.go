package fuse

import (
	"errors"
	"maps"
	"sync"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// maxTrail bounds the names that one open has checked.
	maxTrail = 64
	// tick is how late the kernel may let a cached name expire.
	tick = 20 * time.Millisecond
	// retryTime is how long a thread is taken to be retrying after ESTALE.
	retryTime = 2 * time.Second
)

// inodes is what the kernel has cached, as far as that matters to freshness.
// Node ids are inode numbers.
//
// The kernel opens by number, after walking names that it may have cached. So
// an open takes those names along as its trail. If one no longer holds, the
// answer is ESTALE, on which the kernel walks again, without its cache.
type inodes struct {
	start time.Time

	mu  sync.Mutex
	all map[id.Ino]*inode
	// retrying holds the threads that were told ESTALE, and when. The kernel
	// retries only once, so they must not hear it again.
	retrying map[thread]time.Duration
}

type inode struct {
	lookups uint64
	// The one name under which the kernel may cache it, and until when.
	dir   id.Ino
	name  string
	until time.Duration
	// change is that of the attributes that the kernel was last given.
	change uint64
	// pages is one more than the data version that its page cache is of.
	pages uint64
	// In a directory, removals counts the names that this mount took away, and
	// asked the lookups that it made.
	removals, asked uint32
}

func (t *inodes) now() time.Duration { return time.Since(t.start) }

// entered counts a lookup, and returns how long the kernel may cache the name.
func (t *inodes) entered(dir id.Ino, name string, a engine.Attr) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.all[a.ID()]
	if n == nil {
		n = new(inode)
		t.all[a.ID()] = n
	}
	n.lookups, n.change = n.lookups+1, a.Change
	// A symbolic link, or a file's second name, would be in no trail.
	now := t.now()
	if name == "" || a.Is(syscall.S_IFLNK) || !a.Is(syscall.S_IFDIR) && n.until > now && (n.dir != dir || n.name != name) {
		return 0
	}
	n.dir, n.name, n.until = dir, name, now+a.Life+tick
	return a.Life
}

func (t *inodes) forget(ino id.Ino, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.all[ino]; n != nil && ino != id.Root {
		if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
			delete(t.all, ino)
		}
	}
}

// with runs use on an inode that the kernel knows.
func (t *inodes) with(ino id.Ino, use func(*inode)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.all[ino]; n != nil {
		use(n)
	}
}

// moved follows a rename through this mount, or a removal if to is zero.
func (t *inodes) moved(ino, from id.Ino, fromName string, to id.Ino, toName string) {
	t.with(from, func(dir *inode) { dir.removals++ })
	t.with(ino, func(n *inode) {
		if n.dir == from && n.name == fromName {
			if n.dir, n.name = to, toName; to == 0 {
				n.until = 0
			}
		}
	})
}

// trail returns the cached names that may have led a thread to ino. last says
// that this request ends the thread's walk.
func (t *inodes) trail(who thread, ino id.Ino, last bool) (trail []*pb.Link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.now()
	if told, retrying := t.retrying[who]; retrying || who == 0 {
		if last {
			delete(t.retrying, who)
		}
		if now-told < retryTime || who == 0 {
			return nil
		}
	}
	for n, depth := t.all[ino], 0; n != nil && n.dir != 0 && depth < maxTrail; n, depth = t.all[n.dir], depth+1 {
		if n.until > now {
			trail = append(trail, &pb.Link{Dir: uint64(n.dir), Name: []byte(n.name), Ino: uint64(ino)})
		}
		ino = n.dir
	}
	return trail
}

// answered notes that a thread is about to hear err.
func (t *inodes) answered(who thread, err error) {
	if !errors.Is(err, syscall.ESTALE) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.now()
	maps.DeleteFunc(t.retrying, func(_ thread, told time.Duration) bool { return now-told >= retryTime })
	t.retrying[who] = now
}

// refresh compares the kernel's caches with attributes that are current, and
// reports which of them are outdated.
func (t *inodes) refresh(a engine.Attr) (attrs, pages bool) {
	attrs, pages = true, true
	t.with(a.ID(), func(n *inode) {
		attrs, pages = n.change != a.Change, n.pages != a.DataVersion+1
		n.pages = a.DataVersion + 1
	})
	return attrs, pages
}
