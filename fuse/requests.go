package fuse

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/fault"
)

const watchEvery = 100 * time.Millisecond

// thread is a thread's id, as the kernel gives it; zero if there is none.
type thread uint32

// request is the context of one kernel request. The kernel interrupts a request
// for any signal, and most must not fail it: EINTR after a change was made would
// have the caller repeat it. So a request ends early only if its caller is dying.
type request struct {
	requests *requests
	caller   gofuse.Caller
	done     chan struct{}
	// index and watched are guarded by requests.mu.
	index   int
	watched bool
}

type requests struct {
	// waiting is called when one of them is.
	waiting func()

	mu  sync.Mutex
	all []*request
}

func (f *fileSystem) OnWait(call func()) { f.requests.waiting = call }

func (rs *requests) begin(h *gofuse.InHeader) *request {
	r := &request{requests: rs, caller: h.Caller, done: make(chan struct{})}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r.index, rs.all = len(rs.all), append(rs.all, r)
	return r
}

func (r *request) end() {
	rs := r.requests
	rs.mu.Lock()
	defer rs.mu.Unlock()
	last := len(rs.all) - 1
	rs.all[r.index], rs.all[last].index = rs.all[last], r.index
	rs.all[last], rs.all = nil, rs.all[:last]
}

// abandonKilled looks at the requests that were already there last time.
func (rs *requests) abandonKilled() {
	var slow []*request
	rs.mu.Lock()
	for _, r := range rs.all {
		if r.watched && r.Err() == nil {
			slow = append(slow, r)
		}
		r.watched = true
	}
	rs.mu.Unlock()
	for _, r := range slow {
		if thread(r.caller.Pid).dying() {
			close(r.done)
		}
	}
}

func (*request) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*request) Value(any) any               { return nil }

// Done is asked for by whatever is about to wait.
func (r *request) Done() <-chan struct{} {
	r.requests.waiting()
	return r.done
}

func (r *request) Err() error {
	select {
	case <-r.done:
		return context.Canceled
	default:
		return nil
	}
}

func (r *request) who() engine.Caller {
	return engine.Caller{UID: r.caller.Uid, GID: r.caller.Gid, Groups: thread(r.caller.Pid).groups}
}

func (t thread) read(file string) string {
	text, _ := os.ReadFile("/proc/" + strconv.FormatUint(uint64(t), 10) + "/" + file)
	return string(text)
}

// dying reports whether a fatal signal is pending, which the kernel shows as
// SIGKILL, or is already being acted on.
func (t thread) dying() bool {
	const flagsField, pendingField, killedBySignal = 6, 28, 0x400
	stat := t.read("stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= pendingField {
		return false
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	pending, _ := strconv.ParseUint(fields[pendingField], 10, 64)
	return flags&killedBySignal != 0 || pending&(1<<(syscall.SIGKILL-1)) != 0
}

// groups reads what the kernel's request leaves out.
func (t thread) groups() (groups []uint32) {
	_, list, _ := strings.Cut(t.read("status"), "\nGroups:")
	list, _, _ = strings.Cut(list, "\n")
	for field := range strings.FieldsSeq(list) {
		if gid, err := strconv.ParseUint(field, 10, 32); err == nil {
			groups = append(groups, uint32(gid))
		}
	}
	return groups
}

// status turns an error into an errno. The kernel has no room for the cause of
// an EIO, so that goes to the log.
func (f *fileSystem) status(err error) gofuse.Status {
	if err == nil {
		return gofuse.OK
	}
	if errors.Is(err, fs.ErrClosed) {
		return gofuse.Status(syscall.ENOTCONN)
	}
	errno := fault.As(err).Errno
	if errno == syscall.EIO {
		type logged struct {
			cause  string
			minute int64
		}
		if now := (logged{err.Error(), time.Now().Unix() / 60}); f.lastLogged.Swap(now) != now {
			f.log.Error("a call fails with EIO", "error", now.cause)
		}
	}
	return gofuse.Status(errno)
}
