package prefetch

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/furrowfs/furrow/internal/id"
)

const (
	maxSequences = 4096
	// MaxTypes bounds the job types that a node keeps accounts for.
	MaxTypes = 1024
	// maxCounted bounds the files whose remote reads are counted.
	maxCounted = 1 << 16
)

// Source is where an opened file's data is.
type Source uint8

// The sources.
const (
	Remote Source = iota
	// Local is a replica on the node.
	Local
	// Pooled is a copy in the node's pool.
	Pooled
)

// Access is one open for reading.
type Access struct {
	Job
	File   id.Ino
	Size   int64
	Time   time.Time
	Source Source
}

// Copy says what history-based replication wants for a file.
type Copy uint8

// The steps towards a copy.
const (
	NoCopy Copy = iota
	// CopyNext has the next read go through the pool, so that the copy costs no traffic.
	CopyNext
	CopyNow
)

// Element is one node's history, rule base and engine. It is safe for concurrent use.
type Element struct {
	settings Settings

	mu        sync.Mutex
	base      base
	sequences *simplelru.LRU[sequenceKey, *sequence]
	accounts  *simplelru.LRU[JobType, *account]
	reads     *simplelru.LRU[id.Ino, reads]
	changes   uint64
}

type sequenceKey struct {
	job JobType
	Sequence
}

// sequence is one running job.
type sequence struct {
	// files are the latest that it opened, oldest first; opens counts them all.
	files []id.Ino
	opens int
	last  time.Time
	// bets are the predictions that are still open, in the order expected.
	bets []bet
	// streak rises with each that came true, and is halved by each surprise.
	streak int
	// foreseen says that the latest answers went as far as the rules do: to the end, or a fork.
	foreseen bool
}

type reads struct {
	count int
	since time.Time
}

// New returns an element that knows nothing. The settings must pass Check, and name a size for the pool.
func New(s Settings) *Element {
	return &Element{
		settings: s, base: base{Settings: s, heads: newLRU[headKey, *head](math.MaxInt)},
		sequences: newLRU[sequenceKey, *sequence](maxSequences), accounts: newLRU[JobType, *account](MaxTypes), reads: newLRU[id.Ino, reads](maxCounted),
	}
}

// Observe learns from an open. It returns what to ask other nodes, if anything.
func (e *Element) Observe(a Access) *Question {
	if !e.settings.Mode.predicts() {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.follow(a)
}

// ReadRemotely counts a read of most of a file from another node.
func (e *Element) ReadRemotely(file id.Ino, now time.Time) Copy {
	if e.settings.Mode == Off {
		return NoCopy
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	r, _ := e.reads.Get(file)
	if r.count == 0 || now.Sub(r.since) > e.settings.Recent {
		r = reads{since: now}
	}
	if r.count++; r.count >= e.settings.CopyAfter {
		e.reads.Remove(file)
		return CopyNow
	}
	if e.reads.Add(file, r); r.count == e.settings.CopyAfter-1 {
		return CopyNext
	}
	return NoCopy
}

// Promised notes that a file's next read will leave a copy, so its count starts afresh.
func (e *Element) Promised(file id.Ino) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.reads.Remove(file)
}

func (e *Element) follow(a Access) *Question {
	key := sequenceKey{a.Type, a.Sequence}
	s, ok := e.sequences.Get(key)
	if !ok || a.Time.Sub(s.last) >= e.settings.Gap {
		s = new(sequence)
		e.sequences.Add(key, s)
	}
	s.last = a.Time
	q := &Question{Type: a.Type, Current: a.File, sequence: key}
	if len(s.files) > 0 {
		q.Previous = s.files[len(s.files)-1]
	}
	if q.Previous == q.Current {
		return nil
	}
	s.files, s.opens = append(slices.Delete(s.files, 0, max(len(s.files)-maxSpan, 0)), a.File), s.opens+1
	e.base.learn(a.Type, s.files, a.Time)
	e.changes++

	account := e.account(a.Type)
	account.Opens++
	if a.Source == Pooled {
		account.Hits++
	}
	if e.settings.Mode == Paper {
		if a.Source != Remote {
			return nil
		}
		return q
	}
	ahead, won := s.settle(a.File, account)
	// What is fetched ahead must not push itself out of the pool.
	q.Extended, q.Depth = true, int(min(int64(min(2*s.streak, e.settings.Depth)), e.settings.Pool/4/max(a.Size, 1)))
	enough := e.settings.Offer + q.Depth/2
	if s.foreseen {
		enough = e.settings.Offer
	}
	if won && ahead >= enough || !account.asks(s.opens) {
		return nil
	}
	return q
}

// Choose returns the files to fetch, the most urgent first.
func (e *Element) Choose(q Question, answers []Answer) []id.Ino {
	e.mu.Lock()
	defer e.mu.Unlock()
	s, ok := e.sequences.Peek(q.sequence)
	if !ok {
		return nil
	}
	files := merge(q, answers, e.settings.Take, func(file id.Ino) bool { return s.passed(q, file) })
	if e.settings.Mode == Paper {
		return files
	}
	s.foreseen = q.Depth > 0 && !slices.ContainsFunc(answers, q.SettledBy)
	return s.place(files, e.account(q.Type))
}

// passed reports whether the job opened a file just before the question, or has since.
func (s *sequence) passed(q Question, file id.Ino) bool {
	from := len(s.files) - 1
	for from > 0 && s.files[from] != q.Current {
		from--
	}
	return file == q.Previous || slices.Contains(s.files[from:], file)
}

// Passed reports whether it has become too late to fetch a file that was chosen.
func (e *Element) Passed(q Question, file id.Ino) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	s, ok := e.sequences.Peek(q.sequence)
	return ok && s.passed(q, file)
}

// Skimmed notes that a job read only a small part of a file that was prefetched for it.
func (e *Element) Skimmed(job JobType) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.account(job).earn(-skimCost)
}

// Size returns the number of rules, and a number that rises whenever they change.
func (e *Element) Size() (rules int, changes uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.base.count, e.changes
}
