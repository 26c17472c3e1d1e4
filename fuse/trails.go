package fuse

import (
	"errors"
	"iter"
	"maps"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// maxTrail bounds the names that one open has checked.
	maxTrail = 64
	// retryTime is how long a thread is taken to be retrying after ESTALE.
	retryTime = 2 * time.Second
)

// link is a name in a directory.
type link struct {
	dir  id.Ino
	name string
}

// step is a request by which the kernel walks a path, or ends a walk.
type step struct {
	who thread
	// A lookup or a create has a name in dir; an open has none, and dir is what it opens.
	link
	lookup bool
}

// retry is a thread that was told ESTALE. The kernel walks again only once, so
// the thread must not hear it again in that call. Nothing says when the call is
// over, so only the names that it may depend on go unchecked meanwhile.
type retry struct {
	told time.Duration
	// excused holds the inodes of the trail that failed, of which the part above
	// the working directory is not walked again, and those looked up since. Names
	// would not do: another thread may find the same inodes under new ones.
	excused map[id.Ino]bool
	// missed is the name that the walk ended on, and misses how often it has.
	missed link
	misses int
}

// continues reports whether s may still belong to the call. After a miss the
// kernel may ask once more, if it had the name cached, and may then create it.
func (r *retry) continues(s step, now time.Duration) bool {
	return now-r.told < retryTime && (r.misses == 0 || s.link == r.missed && (r.misses == 1 || !s.lookup))
}

// trail returns the cached names that may have led a thread to a step.
func (t *inodes) trail(s step) (trail []*pb.Link) {
	if s.who == 0 {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.now()
	var excused map[id.Ino]bool
	if r := t.retrying[s.who]; r != nil {
		continues := r.continues(s, now)
		if continues {
			excused = r.excused
		}
		if !continues || !s.lookup {
			delete(t.retrying, s.who)
		}
	}
	for ino, n := range t.climb(s.dir) {
		if excused[ino] {
			break
		}
		if n.until > now {
			trail = append(trail, &pb.Link{Dir: uint64(n.dir), Name: []byte(n.name), Ino: uint64(ino)})
		}
	}
	return trail
}

// climb yields an inode and those above it, while they have names. The caller holds mu.
func (t *inodes) climb(ino id.Ino) iter.Seq2[id.Ino, *inode] {
	return func(yield func(id.Ino, *inode) bool) {
		for range maxTrail {
			n := t.all[ino]
			if n == nil || n.dir == 0 || !yield(ino, n) {
				return
			}
			ino = n.dir
		}
	}
}

// answered notes that a thread is about to hear err, or what its lookup found.
func (t *inodes) answered(s step, found id.Ino, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch r := t.retrying[s.who]; {
	case errors.Is(err, syscall.ESTALE):
		now := t.now()
		maps.DeleteFunc(t.retrying, func(_ thread, r *retry) bool { return now-r.told >= retryTime })
		r = &retry{told: now, excused: map[id.Ino]bool{}}
		for ino := range t.climb(s.dir) {
			r.excused[ino] = true
		}
		t.retrying[s.who] = r
	case r == nil:
	case err == nil:
		r.excused[found], r.misses = true, 0
	default:
		r.missed, r.misses = s.link, r.misses+1
	}
}
