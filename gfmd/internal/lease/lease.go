// Package lease tracks what clients hold: open files, locks and append tokens.
//
// Only the leases are stored. After gfmd starts, the clients on record attach
// again and say what they held. Until all have, or have expired, the table is
// in grace: it cannot know that a file is closed or a range is free.
package lease

import (
	"context"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

const (
	maxClients = 1 << 16
	// Slots is how many changes a client may have under way.
	Slots = 64
)

// Table is all clients and their holdings. mu guards all of it, and is never
// held across a call to the store.
type Table struct {
	// Holding has a lock of its own.
	Holding *Holds
	// Deserted must be set before Expire runs.
	Deserted Deserted

	db       record.DB
	keys     auth.Keys
	duration time.Duration
	// clearing is how long an expired client keeps its holdings, so that its writes are cleared away first.
	clearing time.Duration
	// revoke returns once no grant issued so far can be used.
	revoke func(context.Context) error
	log    *slog.Logger
	// firstIno is the first inode of this run, on which nothing is left to reclaim.
	firstIno id.Ino

	mu      sync.Mutex
	clients map[id.Client]*Client
	files   map[id.Ino]*file
	// awaited counts the clients on record that have not attached yet.
	// Of those, appenders may hold a token.
	awaited, appenders int
	blocked            map[*blocked]struct{}
	pauses             map[id.Ino]*pause
}

// Deserted clears away what a client has written and not published, once its grants are
// void. unknown says that it may have had any file open that Predates this run, besides
// these. It returns the files that it could not deal with before ctx ended.
type Deserted func(ctx context.Context, files []id.Ino, unknown bool) (left []id.Ino)

// Client is the holder of one lease.
type Client struct {
	ID         id.Client
	Credential id.Credential
	// Host and Near say which servers are close to it. They never change.
	Host, Near string

	appends bool
	lease   uint64
	peer    *rpc.Peer
	expires time.Time
	// awaited: on record, but not heard from in this run. ending: past saving.
	awaited, ending bool
	opens           map[id.Handle]open
	locks           int
	recalls         []id.Ino
	recalled        chan struct{}
	report          *pb.ClientReport
}

// Load reads the leases on record, which all start afresh.
func Load(ctx context.Context, db record.DB, keys auth.Keys, timers timing.Cluster, revoke func(context.Context) error, log *slog.Logger) (*Table, error) {
	t := &Table{
		Holding: NewHolds(), db: db, keys: keys, duration: timers.ClientLease, clearing: timers.ServerLease, revoke: revoke, log: log,
		clients: map[id.Client]*Client{}, files: map[id.Ino]*file{}, blocked: map[*blocked]struct{}{}, pauses: map[id.Ino]*pause{},
	}
	err := db.Run(ctx, func(tx *record.Tx) error {
		counter := new(pb.CounterRecord)
		tx.Get(record.InodesKey, counter)
		t.firstIno = id.Ino(counter.Next)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return t, db.Each(ctx, record.Leases, func(page []kv.Pair) error {
		for _, pair := range page {
			r := new(pb.LeaseRecord)
			if err := record.Parse(pair, r); err != nil {
				return err
			}
			t.add(record.Number[id.Client](pair.Key, 0), r).awaited = true
			if t.awaited++; r.Appends {
				t.appenders++
			}
		}
		return nil
	})
}

func (t *Table) add(client id.Client, r *pb.LeaseRecord) *Client {
	c := &Client{
		ID: client, Credential: id.Credential(r.Credential), Host: r.Host, Near: r.Near, lease: r.Id, appends: r.Appends,
		expires: time.Now().Add(t.duration), opens: map[id.Handle]open{}, recalled: make(chan struct{}, 1),
	}
	t.clients[client] = c
	return c
}

var errEnding = fault.Of(fault.Again, "the client's lease has expired")

// Attach starts or takes up peer's lease, and replaces its holdings.
func (t *Table) Attach(ctx context.Context, peer *rpc.Peer, q *pb.AttachRequest) (*pb.AttachReply, error) {
	r := &pb.LeaseRecord{Credential: peer.Claims.GetId(), Host: q.Host, Near: q.Near, Id: id.Random[uint64]()}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.clients[peer.Client] == nil {
		if len(t.clients) >= maxClients {
			return nil, fault.New(syscall.EUSERS, "the cluster has its limit of %d clients", maxClients)
		}
		t.mu.Unlock()
		err := t.db.Run(ctx, func(tx *record.Tx) error {
			tx.Put(record.Under(record.Leases, peer.Client), r)
			return nil
		})
		if t.mu.Lock(); err != nil {
			return nil, err
		}
		if t.clients[peer.Client] == nil {
			t.add(peer.Client, r)
		}
	}
	c := t.clients[peer.Client]
	switch {
	case c.Credential != id.Credential(r.Credential):
		return nil, fault.New(syscall.EACCES, "the lease is another credential's")
	case c.ending:
		return nil, errEnding
	}
	c.peer, c.expires = peer, time.Now().Add(t.duration)
	reply := &pb.AttachReply{Lease: c.lease, Lost: t.restore(c, q.Holdings, q.Lease == c.lease)}
	t.arrived(c)
	return reply, nil
}

func (t *Table) arrived(c *Client) {
	if c.awaited {
		c.awaited = false
		if t.awaited--; c.appends {
			t.appenders--
		}
	}
}

// Client returns who is attached on a connection.
func (t *Table) Client(peer *rpc.Peer) (*Client, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.clients[peer.Client]
	switch {
	case c == nil || c.peer != peer:
		return nil, fault.New(syscall.ENOTCONN, "the client has not attached")
	case c.ending:
		return nil, errEnding
	}
	c.expires = time.Now().Add(t.duration)
	return c, nil
}

// Renew waits a while for tokens to recall. Like any call, it extends the lease.
func (t *Table) Renew(ctx context.Context, c *Client) *pb.RenewReply {
	timer := time.NewTimer(min(timing.Poll, t.duration/4))
	defer timer.Stop()
	select {
	case <-c.recalled:
	case <-timer.C:
	case <-ctx.Done():
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	reply := new(pb.RenewReply)
	for _, ino := range c.recalls {
		reply.Recalls = append(reply.Recalls, uint64(ino))
	}
	c.recalls = nil
	return reply
}

// Present reports whether a client has a lease.
func (t *Table) Present(client id.Client) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.clients[client] != nil
}

// Predates reports whether an inode is from before this run of gfmd.
func (t *Table) Predates(ino id.Ino) bool { return ino < t.firstIno }

// Count returns the number of leases.
func (t *Table) Count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.clients)
}

// Detach ends the lease of a client that has finished all its writes.
func (t *Table) Detach(ctx context.Context, c *Client) error {
	t.mu.Lock()
	c.ending = true
	t.mu.Unlock()
	return t.end(context.WithoutCancel(ctx), c)
}

// end forgets the lease durably, and only then frees what it held: a client
// must never be able to reclaim a lock that has been passed on.
func (t *Table) end(ctx context.Context, c *Client) error {
	results, err := t.db.Scan(ctx, record.Results(c.ID), record.End(record.Results(c.ID)), Slots)
	if err != nil {
		return err
	}
	err = t.db.Run(ctx, func(tx *record.Tx) error {
		tx.Delete(record.Under(record.Leases, c.ID))
		for _, pair := range results {
			tx.Delete(record.Key(pair.Key))
		}
		return nil
	})
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.restore(c, nil, false)
	t.arrived(c)
	if t.clients[c.ID] == c {
		delete(t.clients, c.ID)
	}
	return nil
}

// Expire ends the leases of silent clients, until ctx ends.
func (t *Table) Expire(ctx context.Context) {
	var ending sync.WaitGroup
	defer ending.Wait()
	step, last := t.duration/10, time.Now()
	timing.Every(ctx, step, func() {
		// The time for which this process stood still is not the clients' silence.
		now := time.Now()
		stood := max(now.Sub(last)-2*step, 0)
		last = now
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, c := range t.clients {
			if c.expires = c.expires.Add(stood); !c.ending && now.After(c.expires) {
				c.ending = true
				peer := c.peer
				ending.Go(func() { t.expire(ctx, c, peer) })
			}
		}
	})
}

func (t *Table) expire(ctx context.Context, c *Client, peer *rpc.Peer) {
	t.log.Warn("a client's lease expired", "host", c.Host)
	if peer != nil {
		peer.Close()
		<-peer.Finished()
	}
	files, unknown := t.written(c)
	if len(files) > 0 || unknown {
		// Locks and the grace period wait for this, so it shares the time that revoking may take.
		limited, cancel := context.WithTimeout(ctx, t.clearing)
		defer cancel()
		if t.revoke(ctx) != nil {
			return
		}
		files = t.Deserted(limited, files, unknown)
		unknown = unknown && limited.Err() != nil
	}
	for ctx.Err() == nil && t.end(ctx, c) != nil {
		_ = timing.Sleep(ctx, timing.Tick)
	}
	// Time may have run out, or their other writers been waiting for this lease to end.
	if (len(files) > 0 || unknown) && ctx.Err() == nil {
		t.Deserted(ctx, files, unknown)
	}
}
