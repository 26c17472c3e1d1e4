// Package locks keeps the advisory locks of one file. gfmd uses it for all
// clients, and each client for its own, to claim them again after a restart.
package locks

import (
	"math"
	"slices"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

// Type is shared, exclusive or unlock.
type Type = pb.LockType

// The types of lock.
const (
	Unlock    = pb.LockType_LOCK_TYPE_UNLOCK
	Shared    = pb.LockType_LOCK_TYPE_SHARED
	Exclusive = pb.LockType_LOCK_TYPE_EXCLUSIVE
)

// End is the last byte of a lock that runs to the end of any file.
const End = math.MaxInt64

// Owner is who holds a lock: a process for fcntl, an open file for flock.
type Owner struct {
	Client id.Client
	ID     uint64
	// Flock locks and fcntl locks never conflict with each other.
	Flock bool
}

// Lock covers the bytes First to Last, both included.
type Lock struct {
	Owner       Owner
	Type        Type
	First, Last int64
	PID         uint32
}

// Decode converts a client's lock from its wire form.
func Decode(client id.Client, m *pb.Lock) Lock {
	return Lock{
		Owner: Owner{Client: client, ID: m.GetOwner(), Flock: m.GetFlock()},
		Type:  m.GetType(), First: m.GetFirst(), Last: m.GetLast(), PID: m.GetPid(),
	}
}

// Encode returns the wire form.
func (l Lock) Encode() *pb.Lock {
	return &pb.Lock{Owner: l.Owner.ID, Flock: l.Owner.Flock, Type: l.Type, First: l.First, Last: l.Last, Pid: l.PID}
}

// Valid reports whether l has a known type and a range.
func (l Lock) Valid() bool {
	return l.Type >= Unlock && l.Type <= Exclusive && l.First >= 0 && l.First <= l.Last
}

func (l Lock) overlaps(o Lock) bool { return l.First <= o.Last && o.First <= l.Last }

// Set is the locks on a file. Those of one owner never overlap, and are merged
// where they touch and have one type.
type Set []Lock

// Conflict returns a lock that keeps l from being granted.
func (s Set) Conflict(l Lock) (Lock, bool) {
	for _, held := range s {
		if l.Type != Unlock && held.Owner != l.Owner && held.Owner.Flock == l.Owner.Flock &&
			held.overlaps(l) && (held.Type == Exclusive || l.Type == Exclusive) {
			return held, true
		}
	}
	return Lock{}, false
}

// With returns the set in which l's owner holds l's range as l says.
func (s Set) With(l Lock) Set {
	next := make(Set, 0, len(s)+2)
	for _, held := range s {
		switch {
		case held.Owner != l.Owner:
			next = append(next, held)
		case held.Type == l.Type && held.First-1 <= l.Last && l.First-1 <= held.Last:
			l.First, l.Last = min(l.First, held.First), max(l.Last, held.Last)
		case !held.overlaps(l):
			next = append(next, held)
		default:
			if before := held; held.First < l.First {
				before.Last = l.First - 1
				next = append(next, before)
			}
			if after := held; held.Last > l.Last {
				after.First = l.Last + 1
				next = append(next, after)
			}
		}
	}
	if l.Type != Unlock {
		next = append(next, l)
	}
	return next
}

// Touches reports whether l's owner holds any byte of l's range.
func (s Set) Touches(l Lock) bool {
	return slices.ContainsFunc(s, func(held Lock) bool { return held.Owner == l.Owner && held.overlaps(l) })
}

// Weakens reports whether l only gives something up, so that it cannot be refused.
func (s Set) Weakens(l Lock) bool {
	if l.Type != Shared {
		return l.Type == Unlock
	}
	missing := uint64(l.Last-l.First) + 1
	for _, held := range s {
		if held.Owner == l.Owner && held.overlaps(l) {
			missing -= uint64(min(held.Last, l.Last)-max(held.First, l.First)) + 1
		}
	}
	return missing == 0
}
