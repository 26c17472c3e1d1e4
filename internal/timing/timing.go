// Package timing is the table of timers. Their order matters:
//
//	Tick < Poll < Silence <= ServerLease < ClientLease < Deadline <= GrantLife
//
// A busy server speaks every Tick, so a connection quiet for Silence is dead.
// A dead gfsd is cut out after ServerLease, and a dead client's locks pass on
// after ClientLease and at most one more ServerLease: a call that waits for
// either still ends well within its Deadline.
//
// Where several gfmd share a store:
//
//	StoreAttempt < MetaLease < ServerLease
//
// The active one has time to turn to another host of the store before its lease
// lapses. Without the lease it answers nobody, and so renews no other lease; after
// Cluster.MetaPatience of that it starts afresh, so that its own silence is never
// held against a gfsd or a client. Its successor starts their leases anew.
package timing

import (
	"context"
	"time"
)

const (
	// Hold is how long a client may trust names that it fetched ahead, and so
	// how long another client's removal of one can have to wait.
	Hold = 50 * time.Millisecond
	// Tick is how often connections are checked and buffered writes published.
	Tick = time.Second
	// Poll bounds how long gfmd holds a call that waits for something.
	Poll = 2 * time.Second
	// Silence is how long a peer that owes a reply may say nothing.
	Silence = 5 * time.Second
	// Linger is how long a cancelled call waits for its reply before it
	// closes the connection to be rid of it.
	Linger = 500 * time.Millisecond
	// Stall is how long a server waits for a peer in the middle of a frame
	// or a handshake. A request that keeps trickling in gets Deadline.
	Stall = 15 * time.Second
	// TransportRetry is how long a link stays on TCP after RDMA failed.
	TransportRetry = 10 * time.Second
	// StoreAttempt is how long a host of a shared store has to answer before the
	// next is asked. It grows with each one that runs out.
	StoreAttempt = time.Second
	// StoreCheck is how often a shared store's size and settings are looked at.
	StoreCheck = 2 * time.Second
	// Deadline is how long a call waits for a server, by default.
	Deadline = 60 * time.Second
	// AttrLife is how old cached names and attributes may be, by default.
	AttrLife = time.Second
)

// Cluster holds the timers that gfmd sets for everyone.
type Cluster struct {
	// MetaLease is how long the active gfmd answers after a commit to a shared
	// store, and so how long a standby waits. It commits at least six times in that time.
	MetaLease time.Duration
	// ServerLease is how long a gfsd serves after a heartbeat. It sends five
	// in that time.
	ServerLease time.Duration
	// ClientLease is how long opens and locks outlive a silent client. The grace
	// period after gfmd starts ends as they do: at most one ServerLease later.
	ClientLease time.Duration
	// GrantLife bounds the age of a grant; each lasts at least half of it.
	GrantLife time.Duration
	// SealAfter is how long a chunk rests, with no writer, before it is sealed.
	SealAfter time.Duration
	// ReapAfter is how long a removed file can still be opened by number. It
	// exceeds AttrLife, so that a cached name never leads nowhere.
	ReapAfter time.Duration
	// RepairAfter is how long a gfsd may be down before its copies are rebuilt.
	RepairAfter time.Duration
	// ScrubEvery is the pause between passes that read and check every copy.
	ScrubEvery time.Duration
	// BucketWait is how long writers wait for space while syncing fails.
	BucketWait time.Duration
}

// Default returns the timers of a production cluster.
func Default() Cluster {
	return Cluster{
		MetaLease:   3 * time.Second,
		ServerLease: 5 * time.Second,
		ClientLease: 15 * time.Second,
		GrantLife:   2 * time.Minute,
		SealAfter:   5 * time.Second,
		ReapAfter:   2 * time.Second,
		RepairAfter: 5 * time.Minute,
		ScrubEvery:  7 * 24 * time.Hour,
		BucketWait:  5 * time.Minute,
	}
}

// MetaPatience is how long the active gfmd keeps its state after its lease has lapsed.
func (c Cluster) MetaPatience() time.Duration { return min(c.ServerLease, c.ClientLease) / 2 }

// Sleep waits for d, or returns ctx's error.
func Sleep(ctx context.Context, d time.Duration) error {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Every calls work after each pause of d, until ctx ends.
func Every(ctx context.Context, d time.Duration, work func()) {
	for Sleep(ctx, d) == nil {
		work()
	}
}
