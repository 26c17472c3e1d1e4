package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// LinkOptions says how to move data. Zero fields take the defaults.
type LinkOptions struct {
	Transport    Transport
	Registration Registration
	// InlineBelow is the size under which a payload rides on the socket: 64 KiB.
	InlineBelow int
	// DynamicFrom is the request size from which Automatic is Dynamic: 1 MiB.
	DynamicFrom int
	// ArenaSize is what one link's arena may grow to: 16 MiB.
	ArenaSize int
	// PinBudget bounds the pinned memory of all links: 256 MiB, or half the
	// locked-memory limit if that is less.
	PinBudget int64
	// Ports bounds the RDMA ports that one link uses: 4.
	Ports int
	// QueuePairs is how many each of those has: 2.
	QueuePairs int
	// Encrypt insists on encryption, which rules out RDMA. A gfsd may insist too.
	Encrypt bool
	// Congestion is TCP's congestion control: DefaultCongestion.
	Congestion string
	// Deadline bounds one call: timing.Deadline.
	Deadline time.Duration
	Log      *slog.Logger
}

// Check refuses options that make no sense.
func (o LinkOptions) Check() error {
	if o.InlineBelow < 0 || o.DynamicFrom < 0 || o.ArenaSize < 0 || o.PinBudget < 0 || o.Ports < 0 || o.QueuePairs < 0 || o.Deadline < 0 {
		return errors.New("sizes and times cannot be negative")
	}
	if o.Encrypt && o.Transport == RDMA {
		return errors.New("encryption rules out RDMA: choose one of the two")
	}
	if o.Ports > maxPorts {
		return fmt.Errorf("a link uses at most %d ports", maxPorts)
	}
	if o.QueuePairs > maxQueuePairs {
		return fmt.Errorf("a port has at most %d queue pairs", maxQueuePairs)
	}
	return errors.Join(o.Transport.Check(), o.Registration.Check())
}

// Links holds one process's links to the gfsd, and the pinned memory that
// they share.
type Links struct {
	options LinkOptions
	who     Identity
	pins    *pins
	devices *devices
	buffers buffers

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	// hadRDMA is set once any link has had an RDMA rail.
	hadRDMA atomic.Bool
	moved   [ways]atomic.Uint64
	sent    atomic.Uint64

	mu    sync.RWMutex
	links map[id.Server]*Link
}

// NewLinks returns a set that connects on first use.
func NewLinks(who Identity, o LinkOptions) *Links {
	o.InlineBelow = cmp.Or(o.InlineBelow, 64<<10)
	o.DynamicFrom = cmp.Or(o.DynamicFrom, 1<<20)
	o.ArenaSize = cmp.Or(o.ArenaSize, 16<<20)
	o.PinBudget = cmp.Or(o.PinBudget, pinBudget(256<<20, 2))
	o.Ports, o.QueuePairs = cmp.Or(o.Ports, 4), cmp.Or(o.QueuePairs, 2)
	o.Congestion = cmp.Or(o.Congestion, DefaultCongestion)
	o.Deadline = cmp.Or(o.Deadline, timing.Deadline)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	who.encrypts = o.Encrypt
	ls := &Links{options: o, who: who, pins: newPins(o.PinBudget), devices: newDevices(), links: map[id.Server]*Link{}}
	ls.ctx, ls.cancel = context.WithCancel(context.Background())
	ls.running.Go(func() { timing.Every(ls.ctx, pinIdle/2, ls.pins.sweep) })
	return ls
}

// To returns the link to a server. It follows the server to a new address.
func (ls *Links) To(peer *pb.Peer) *Link {
	server := id.Server(peer.GetId())
	ls.mu.RLock()
	l := ls.links[server]
	ls.mu.RUnlock()
	if l == nil {
		ls.mu.Lock()
		if l = ls.links[server]; l == nil {
			l = &Link{links: ls}
			l.peer.Store(peer)
			ls.links[server] = l
		}
		ls.mu.Unlock()
	}
	if l.peer.Load().GetAddress() != peer.GetAddress() {
		l.peer.Store(peer)
	}
	return l
}

// InPlace reports whether buf, as a payload, would move without being copied,
// and whether that was asked for and not merely chosen.
func (ls *Links) InPlace(buf []byte) (inPlace, promised bool) {
	o := &ls.options
	if len(buf) < o.InlineBelow || o.Transport != RDMA && !ls.hadRDMA.Load() {
		return false, false
	}
	promised = o.Registration == Dynamic && len(buf) >= o.DynamicFrom || ls.buffers.holding(buf) != nil
	return promised || o.dynamic(len(buf)) && len(buf) >= o.DynamicFrom, promised
}

// inline reports whether a payload rides on the socket, whatever rails there are.
func (o *LinkOptions) inline(payload []byte) bool {
	return len(payload) < o.InlineBelow || o.Transport == TCP
}

func (o *LinkOptions) dynamic(requestSize int) bool {
	return o.Registration == Dynamic || o.Registration != Static && requestSize >= o.DynamicFrom
}

// Count returns how many servers have been used.
func (ls *Links) Count() int {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	return len(ls.links)
}

// Moved returns the payload bytes of completed calls that went one way.
func (ls *Links) Moved(w Way) uint64 { return ls.moved[w].Load() }

// Sent returns all bytes sent to servers, by any transport.
func (ls *Links) Sent() uint64 { return ls.sent.Load() }

// LinkStatus is what a link has picked, and why.
type LinkStatus struct {
	Server    string
	Transport Transport
	Reason    string
}

// Status describes the links that are connected, by server name.
func (ls *Links) Status() []LinkStatus {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	var all []LinkStatus
	for _, l := range ls.links {
		if s := l.current.Load(); s != nil && s.alive() {
			all = append(all, s.status())
		}
	}
	slices.SortFunc(all, func(a, b LinkStatus) int { return cmp.Compare(a.Server, b.Server) })
	return all
}

// Close ends all links, and the calls under way on them.
func (ls *Links) Close() {
	ls.mu.Lock()
	ls.cancel()
	ls.mu.Unlock()
	ls.running.Wait()
}

// spawn runs work in the background, unless the set is closed.
func (ls *Links) spawn(work func()) bool {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	if ls.ctx.Err() != nil {
		return false
	}
	ls.running.Go(work)
	return true
}
