package verbs

import "time"

// These interfaces are the border of cgo. The ibv files implement them with
// libibverbs and hold no policy. The rest of the package is plain Go, the same
// in every build.

// An adapter is an open device. It is safe for concurrent use.
type adapter interface {
	limits() limits
	// ports leaves out GID.Netdev and Port.NUMANode, which are slow to find.
	ports() ([]Port, error)
	newDomain() (hwDomain, error)
	close() error
}

type limits struct {
	depth         int // chains in flight on one queue pair
	segments      int // messages in one chain
	readsIssued   int // RDMA reads in flight from a queue pair
	readsAnswered int // and to it
}

// A hwDomain is a protection domain. It is safe for concurrent use.
type hwDomain interface {
	register(addr uintptr, size int, a Access) (hwRegion, error)
	newQueue(port uint8, depth int) (hwQueue, error)
	close() error
}

type hwRegion interface {
	keys() (local, remote uint32)
	close() error
}

// A hwQueue is a reliable queue pair with its completion queue and channel.
// Callers serialise its methods, except that one wait may overlap the others.
type hwQueue interface {
	number() uint32
	connect(path) error
	post(chain) error
	// reap returns the id of the latest chain that succeeded, or 0 if none has
	// since the last call. An error concerns the chains after that one.
	reap() (uint64, error)
	// wait follows a reap that found nothing, and returns when another is
	// worth trying. It fails at the deadline, or once close is called.
	wait(deadline time.Time) error
	// close stops all access to memory through the queue, by either end.
	close() error
}

type direction string

const (
	toPeer   direction = "write"
	fromPeer direction = "read"
)

// A span is local memory as the adapter names it.
type span struct {
	addr uint64
	size int
	key  uint32
}

// A chain is a run of work requests that is posted and completes as one.
type chain struct {
	id      uint64
	dir     direction
	local   span
	remote  Remote
	segment int  // the most bytes in one message
	fence   span // if not zero, the last remote byte is read back into it
}
