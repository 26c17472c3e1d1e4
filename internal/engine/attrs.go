package engine

import (
	"context"
	"errors"
	"math"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/rpc"
)

const cachedAttrs = 1 << 16

// Attr is an inode's attributes as this client sees them, its own unpublished
// writes included. It must not be changed.
type Attr struct {
	*pb.Attr
	// Life is how much longer it may be cached.
	Life time.Duration
}

// ID returns the inode's number.
func (a Attr) ID() id.Ino { return id.Ino(a.Ino) }

// Is reports whether the inode has the type, one of the S_IF constants.
func (a Attr) Is(fileType uint32) bool { return a.Mode&syscall.S_IFMT == fileType }

type cachedAttr struct {
	attr *pb.Attr
	// asked is a time before which gfmd cannot have answered.
	asked time.Time
}

type attrCache struct {
	mu  sync.Mutex
	lru *simplelru.LRU[id.Ino, cachedAttr]
}

func (c *attrCache) init() { c.lru, _ = simplelru.NewLRU[id.Ino, cachedAttr](cachedAttrs, nil) }

func (c *attrCache) get(ino id.Ino) (cachedAttr, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lru.Get(ino)
}

// merge returns the newer of a and what is cached: replies can overtake each other.
func (c *attrCache) merge(a cachedAttr) cachedAttr {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old, ok := c.lru.Peek(id.Ino(a.attr.Ino)); ok && old.attr.Change > a.attr.Change {
		a.attr = old.attr
	}
	c.lru.Add(id.Ino(a.attr.Ino), a)
	return a
}

// learn takes in attributes from a reply to a call made at asked.
func (e *Engine) learn(attr *pb.Attr, asked time.Time) Attr {
	return e.view(e.attrs.merge(cachedAttr{attr, asked}))
}

func (e *Engine) view(c cachedAttr) Attr {
	a := Attr{c.attr, max(e.options.AttrLife-time.Since(c.asked), 0)}
	if a.Is(syscall.S_IFREG) {
		if n := e.node(a.ID()); n != nil {
			a.Attr = n.overlay(c)
		}
	}
	return a
}

// Stat returns attributes that may be up to AttrLife old.
func (e *Engine) Stat(ctx context.Context, ino id.Ino) (Attr, error) {
	cached, ok := e.attrs.get(ino)
	if ok {
		if a := e.view(cached); a.Life > 0 {
			return a, nil
		}
	}
	a, _, err := e.fetchAttr(ctx, ino)
	if errors.Is(err, syscall.ESTALE) && ok && cached.attr.Mode&syscall.S_IFMT != syscall.S_IFREG {
		// Directories, FIFOs and the like are opened without gfmd, which
		// therefore does not keep them once they have no name.
		gone := proto.CloneOf(cached.attr)
		gone.Nlink = 0
		return Attr{Attr: gone}, nil
	}
	return a, err
}

func (e *Engine) fetchAttr(ctx context.Context, ino id.Ino) (a Attr, target []byte, err error) {
	asked := time.Now()
	reply, err := call(ctx, e, rpc.GetAttr, &pb.InodeRequest{Ino: uint64(ino)}, nil)
	if err != nil {
		return Attr{}, nil, err
	}
	return e.learn(reply.Attr, asked), reply.Target, nil
}

// Readlink returns the target of a symbolic link.
func (e *Engine) Readlink(ctx context.Context, ino id.Ino) ([]byte, error) {
	a, target, err := e.fetchAttr(ctx, ino)
	if err == nil && !a.Is(syscall.S_IFLNK) {
		err = syscall.EINVAL
	}
	return target, err
}

// SetAttr applies the fields of q that are set. through is the open file that
// the caller named, if any.
func (e *Engine) SetAttr(ctx context.Context, c Caller, ino id.Ino, through *File, q *pb.SetAttrRequest) (a Attr, err error) {
	q.Header, q.Ino = new(pb.Header), uint64(ino)
	if through != nil && through.writable {
		q.Handle = uint64(through.handle)
	}
	set := func() error {
		a, _, err = changeNames(ctx, e, c, rpc.SetAttr, q)
		return err
	}
	if n := e.node(ino); n != nil {
		// The kernel drops set-id bits before a write without saying through which
		// open. The right to do so is that open's, whatever the mode is by now.
		if q.DropSetId && q.Handle == 0 {
			if writer, err := n.borrow(true); err == nil {
				defer writer.giveBack()
				q.Handle = uint64(writer.handle)
			}
		}
		err = n.afterWrites(ctx, set)
	} else {
		err = set()
	}
	if fault.KindOf(err) == fault.NeedToken && q.Handle == 0 {
		// Only an open file can wait its turn behind another client's appends.
		var opened Opened
		if opened, err = e.Open(ctx, c, &pb.OpenRequest{Ino: q.Ino, Write: true}); err == nil {
			defer opened.File.Close(ctx) // nothing was written
			return e.SetAttr(ctx, c, ino, opened.File, q)
		}
	}
	return a, err
}

// BlockSize is what stat gives as the best size for a request.
const BlockSize = 128 << 10

// Stamp converts a time to nanoseconds. One outside the years 1678 to 2262 is
// clamped, as local file systems do at their own limits.
func Stamp(seconds int64, nanos int) *int64 {
	const most = math.MaxInt64/int64(time.Second) - 1
	if seconds > most || seconds < -most {
		seconds, nanos = min(max(seconds, -most), most), 0
	}
	return new(seconds*int64(time.Second) + int64(nanos))
}
