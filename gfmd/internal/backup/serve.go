package backup

import (
	"context"
	"io"
	"sync"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// Each dump keeps the store from freeing what has changed since it began.
const (
	maxDumps = 8
	idleLife = time.Hour
)

var errEnded = fault.New(syscall.EIO, "the dump has been given up, as gfmd restarted or was not asked for too long; start it again")

// Server hands out dumps in parts, one dump to a client at a time. Nobody holds its
// lock and a transfer's together.
type Server struct {
	store Viewer
	// present reports whether a client still has its lease.
	present func(id.Client) bool

	mu sync.Mutex
	// transfers is nil once the server has stopped.
	transfers map[id.Client]*transfer
}

type transfer struct {
	id uint64
	// asked is guarded by the server's lock.
	asked time.Time

	mu sync.Mutex
	// dump is nil before the first part, and after the end.
	dump  *Dump
	ended bool
	// next is the number of the part after last.
	next uint64
	last []byte
}

// NewServer returns a server, which needs Tend.
func NewServer(store Viewer, present func(id.Client) bool) *Server {
	return &Server{store: store, present: present, transfers: map[id.Client]*transfer{}}
}

// Part answers a request, which may be repeated.
func (s *Server) Part(ctx context.Context, client id.Client, q *pb.DumpRequest) (_ *pb.DumpReply, err error) {
	t, replaced, err := s.find(client, q)
	if replaced != nil {
		replaced.close()
	}
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.next > 0 && q.Part == t.next-1:
		return &pb.DumpReply{Data: t.last}, nil
	case t.ended || q.Part != t.next:
		return nil, errEnded
	case t.dump == nil:
		if t.dump, err = Begin(ctx, s.store); err != nil {
			return nil, err
		}
	}
	data, err := t.dump.Next(ctx)
	if err == io.EOF { //nolint:errorlint // a wrapped one is a failure
		t.end()
	} else if err != nil {
		return nil, err
	}
	t.next, t.last = t.next+1, data
	return &pb.DumpReply{Data: data}, nil
}

func (s *Server) find(client id.Client, q *pb.DumpRequest) (t, replaced *transfer, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch t = s.transfers[client]; {
	case t != nil && t.id == q.Dump:
	case q.Part > 0:
		return nil, nil, errEnded
	case s.transfers == nil || t == nil && len(s.transfers) >= maxDumps:
		return nil, nil, fault.Of(fault.Again, "gfmd is stopping, or is making %d dumps already", maxDumps)
	default:
		t, replaced = &transfer{id: q.Dump}, t
		s.transfers[client] = t
	}
	t.asked = time.Now()
	return t, replaced, nil
}

func (t *transfer) end() {
	if t.dump != nil {
		t.dump.Close()
	}
	t.dump, t.ended = nil, true
}

func (t *transfer) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.end()
}

// Tend ends the dumps that nobody waits for, and all once ctx ends.
func (s *Server) Tend(ctx context.Context) {
	for running := true; running; {
		running = timing.Sleep(ctx, timing.Tick) == nil
		var unwanted []*transfer
		s.mu.Lock()
		for client, t := range s.transfers {
			if !running || !s.present(client) || time.Since(t.asked) > idleLife {
				delete(s.transfers, client)
				unwanted = append(unwanted, t)
			}
		}
		if !running {
			s.transfers = nil
		}
		s.mu.Unlock()
		for _, t := range unwanted {
			t.close()
		}
	}
}
