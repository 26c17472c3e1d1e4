// Package fleet is gfmd's view of the file servers: who they are, which hold a
// lease, how full they are, and which grants they still honour.
package fleet

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// Fleet is all file servers.
type Fleet struct {
	// Run is this run of gfmd. Grants and orders of other runs are void.
	Run            id.Run
	db             record.DB
	cluster        *pb.ClusterRecord
	timers         timing.Cluster
	links          *rpc.Links
	log            *slog.Logger
	serial, chunks atomic.Uint64
	clouds         atomic.Bool
	// editing is held while a server's record is changed, before mu.
	editing sync.Mutex

	mu      sync.RWMutex
	members map[id.Server]*member
	byConn  map[id.Client]id.Server
	// floor is the lowest serial that is still to be honoured.
	floor id.Serial
}

type member struct {
	// record and peer are replaced, never changed.
	record *pb.ServerRecord
	peer   *pb.Peer
	// conn is the connection that it last registered on, and served the one on
	// which it last got a lease.
	conn, served *rpc.Peer
	// reachable: gfmd has connected to it since it registered or last failed.
	reachable bool
	// leaseUntil is when it stops serving, at the latest.
	leaseUntil time.Time
	// blamedUntil is until when it gets no more copies, after failing a write.
	blamedUntil time.Time
	upsets      uint64
	// floor is the one that it has confirmed.
	floor  id.Serial
	report *pb.HeartbeatRequest
	space  *pb.Space
}

// Server is a snapshot of one gfsd. Its fields must not be changed.
type Server struct {
	*pb.ServerRecord
	Peer *pb.Peer
	Up   bool
	// Blamed says that it has just failed a write.
	Blamed bool
	// Upsets rises whenever it is blamed, or comes back. It tells of
	// trouble that came and went between two snapshots.
	Upsets uint64
	// Lapsed is for how long it has certainly not been serving. A server that
	// is neither up nor lapsed may still honour grants.
	Lapsed time.Duration
	Space  *pb.Space
	Report *pb.HeartbeatRequest
}

// ID returns the server's id.
func (s Server) ID() id.Server { return id.Server(s.GetId()) }

// Free returns its free bytes.
func (s Server) Free() int64 { return int64(s.Space.GetFree()) }

// Load reads the servers on record. Each may hold a lease from an earlier run.
func Load(ctx context.Context, db record.DB, cluster *pb.ClusterRecord, timers timing.Cluster, log *slog.Logger) (*Fleet, error) {
	f := &Fleet{Run: id.Random[id.Run](), db: db, cluster: cluster, timers: timers, log: log, members: map[id.Server]*member{}, byConn: map[id.Client]id.Server{}}
	err := db.Each(ctx, record.Servers, func(page []kv.Pair) error {
		for _, pair := range page {
			r := new(pb.ServerRecord)
			if err := record.Parse(pair, r); err != nil {
				return err
			}
			f.install(r).leaseUntil = f.leaseEnd()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	who := rpc.Identity{Credential: f.credential(0), Client: id.Client(f.Run)}
	f.links = rpc.NewLinks(who, rpc.LinkOptions{Transport: rpc.TCP})
	return f, nil
}

// Close ends the connections to the servers.
func (f *Fleet) Close() { f.links.Close() }

func (f *Fleet) credential(server id.Server) auth.Credential {
	return auth.Keys(f.cluster.CredentialKeys).Issue(&pb.Claims{Id: uint64(server) << 1, Role: pb.Role_ROLE_SERVER})
}

// leaseEnd allows for clocks that run at slightly different rates.
func (f *Fleet) leaseEnd() time.Time { return time.Now().Add(f.timers.ServerLease * 21 / 20) }

func (f *Fleet) install(r *pb.ServerRecord) *member {
	m := f.members[id.Server(r.Id)]
	if m == nil {
		m = &member{leaseUntil: time.Now()}
		f.members[id.Server(r.Id)] = m
	}
	m.record, m.peer = r, &pb.Peer{Id: r.Id, Name: r.Name, Address: r.Address}
	return m
}

func (m *member) snapshot(now time.Time) Server {
	s := Server{ServerRecord: m.record, Peer: m.peer, Space: m.space, Report: m.report, Lapsed: max(now.Sub(m.leaseUntil), 0)}
	s.Blamed, s.Upsets = now.Before(m.blamedUntil), m.upsets
	s.Up = s.Lapsed == 0 && m.reachable && !m.conn.Gone() && !m.record.Retired
	return s
}

// Get returns one server. One that is unknown counts as long gone.
func (f *Fleet) Get(server id.Server) Server {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if m := f.members[server]; m != nil {
		return m.snapshot(time.Now())
	}
	r := &pb.ServerRecord{Id: uint32(server), Name: "unknown", Retired: true}
	return Server{ServerRecord: r, Peer: &pb.Peer{Id: r.Id, Name: r.Name}, Lapsed: f.timers.RepairAfter + 1}
}

// All returns the servers that are not retired, in the order in which they joined.
func (f *Fleet) All() []Server {
	f.mu.RLock()
	defer f.mu.RUnlock()
	all, now := make([]Server, 0, len(f.members)), time.Now()
	for _, m := range f.members {
		if !m.record.Retired {
			all = append(all, m.snapshot(now))
		}
	}
	slices.SortFunc(all, func(a, b Server) int { return cmp.Compare(a.Id, b.Id) })
	return all
}

// Overdue reports whether s has been down so long that it is not waited for.
func (f *Fleet) Overdue(s Server) bool {
	return s.Retired || s.Lapsed > f.timers.RepairAfter || s.Draining && s.Lapsed > 0
}

// Edit changes a server's record durably.
func (f *Fleet) Edit(ctx context.Context, server id.Server, edit func(*pb.ServerRecord)) error {
	f.editing.Lock()
	defer f.editing.Unlock()
	r := proto.CloneOf(f.Get(server).ServerRecord)
	edit(r)
	if err := f.save(ctx, r); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.install(r)
	return nil
}

func (f *Fleet) save(ctx context.Context, r *pb.ServerRecord) error {
	return f.db.Run(ctx, func(tx *record.Tx) error {
		tx.Put(record.Under(record.Servers, r.Id), r)
		return nil
	})
}

// Blame keeps repair from giving a server back the copy that it has just failed
// to write, before the writer has got through.
func (f *Fleet) Blame(server id.Server) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if m := f.members[server]; m != nil {
		if time.Now().After(m.blamedUntil) {
			m.upsets++
		}
		m.blamedUntil = f.leaseEnd()
	}
}

// SetClouds says whether the cluster has cloud trees, for whose snapshots the
// servers then keep space.
func (f *Fleet) SetClouds(some bool) { f.clouds.Store(some) }

// HasClouds returns what SetClouds said.
func (f *Fleet) HasClouds() bool { return f.clouds.Load() }

// SetSpace records a measurement that is newer than the latest heartbeat.
func (f *Fleet) SetSpace(server id.Server, space *pb.Space) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for other, m := range f.members {
		if other == server || m.space != nil && m.space.Device == space.Device {
			m.space = space
		}
	}
}

// Space adds up the servers that are up, counting a shared disk once.
func (f *Fleet) Space() (total, free uint64) {
	seen := map[uint64]bool{}
	for _, s := range f.All() {
		if s.Up && !seen[s.Space.GetDevice()] {
			seen[s.Space.GetDevice()] = true
			total, free = total+s.Space.GetTotal(), free+s.Space.GetFree()
		}
	}
	return total, free
}

// Call sends a command. A server that cannot be reached gets no new lease
// until it can, so that waiting for it always ends.
func Call[Q, R proto.Message](ctx context.Context, f *Fleet, s Server, method rpc.Method[Q, R], q Q) (R, error) {
	reply, err := method.Over(ctx, f.links.To(s.Peer), q, rpc.Data{})
	if fault.KindOf(err) == fault.Unreachable && fault.As(err).Server == s.ID() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if m := f.members[s.ID()]; m != nil {
			m.reachable = false
		}
	}
	return reply, err
}
