package prefetching

import (
	"container/heap"
	"context"
	"math"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/prefetch"
)

// Classes says which opens share a sequence and a rule base.
type Classes string

// The paper's TFP, ACFP and JCFP.
const (
	Mixed         Classes = "mixed"
	ByApplication Classes = "application"
	ByJobType     Classes = "job type"
)

// Model is a simulated cluster. Each file has one replica, on a node picked by
// its number. As in the paper, only transfers take time; but unlike there, a node's
// link carries one at a time, and a prefetch is of use only once it has arrived.
type Model struct {
	prefetch.Settings
	Classes Classes
	// Rate is each link's, in bytes a second.
	Rate float64
}

// open is one simulated access.
type open struct {
	job  int
	node id.Server
	file id.Ino
	time time.Time
	wait time.Duration
	// hit says that a prefetched copy served it.
	hit bool
	// moved is the bytes that it and its prefetches took over the link, and fetched the latter's files.
	moved   int64
	fetched []id.Ino
}

type node struct {
	id      id.Server
	element *prefetch.Element
	pool    *simplelru.LRU[id.Ino, *pooled]
	used    int64
	// busyUntil is when the link is through with what jobs wait for, and queue the prefetches behind that.
	busyUntil time.Time
	queue     []*pooled
}

type pooled struct {
	arrives    time.Time
	takes      time.Duration
	prefetched bool
}

type simulation struct {
	Model
	nodes   []*node
	byName  map[string]*node
	sizes   map[id.Ino]int64
	readers *prefetch.Readers
}

// cursor is a job's next open.
type cursor struct {
	job, next int
	at        time.Time
}

type agenda []cursor

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].at.Before(a[j].at) }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)        { *a = append(*a, x.(cursor)) }
func (a *agenda) Pop() (x any) {
	x, *a = (*a)[len(*a)-1], (*a)[:len(*a)-1]
	return x
}

// run returns the opens in order of time. Each job starts when it did in the trace, and its waits delay it.
func (m Model) run(ctx context.Context, jobs []Job) (opens []open, err error) {
	s := &simulation{Model: m, byName: map[string]*node{}, sizes: map[id.Ino]int64{}, readers: prefetch.NewReaders()}
	var due agenda
	for i, job := range jobs {
		heap.Push(&due, cursor{job: i, at: job[0].Time})
		for _, e := range job {
			s.sizes[e.File] = e.Size
		}
		if s.byName[job[0].Node] == nil {
			n := &node{id: id.Server(len(s.nodes) + 1), element: prefetch.New(m.Settings)}
			n.pool, _ = simplelru.NewLRU[id.Ino, *pooled](math.MaxInt, nil) // fails only for a size below one
			s.nodes, s.byName[job[0].Node] = append(s.nodes, n), n
		}
	}
	for len(due) > 0 && ctx.Err() == nil {
		c := heap.Pop(&due).(cursor)
		job := jobs[c.job]
		o := s.open(job[c.next], c.at)
		o.job = c.job
		if opens = append(opens, o); c.next+1 < len(job) {
			heap.Push(&due, cursor{c.job, c.next + 1, c.at.Add(o.wait + job.think(c.next))})
		}
	}
	return opens, ctx.Err()
}

func (s *simulation) holder(file id.Ino) *node {
	const golden = 0x9e3779b97f4a7c15
	return s.nodes[uint64(file)*golden>>32%uint64(len(s.nodes))]
}

func (s *simulation) takes(file id.Ino) time.Duration {
	return time.Duration(float64(s.sizes[file]) / s.Rate * float64(time.Second))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (s *simulation) classify(e prefetch.Event) prefetch.Job {
	switch s.Classes {
	case Mixed:
		return prefetch.Job{Type: "all"}
	case ByApplication:
		return prefetch.Job{Type: e.Program}
	}
	return prefetch.Job{Type: e.Type, Sequence: e.Sequence}
}

func (s *simulation) open(e prefetch.Event, now time.Time) open {
	n := s.byName[e.Node]
	o, a := open{node: n.id, file: e.File, time: now}, prefetch.Access{Job: s.classify(e), File: e.File, Size: s.sizes[e.File], Time: now}
	n.queue = slices.DeleteFunc(n.queue, func(p *pooled) bool { return !p.arrives.After(now) })
	switch p, held := n.pool.Get(e.File); {
	case s.holder(e.File) == n:
		a.Source = prefetch.Local
	case held:
		n.hurry(p, now)
		a.Source, o.hit, o.wait = prefetch.Pooled, p.prefetched, max(p.arrives.Sub(now), 0)
	default:
		o.wait, o.moved = n.demand(s.takes(e.File), now, n.queue).Sub(now), a.Size
	}
	s.readers.Read(e.File, n.id)
	question := n.element.Observe(a)
	if a.Source == prefetch.Remote && n.element.ReadRemotely(e.File, a.Time) == prefetch.CopyNow {
		s.keep(n, e.File, &pooled{arrives: now.Add(o.wait)})
	}
	if question == nil {
		return o
	}
	answers := []prefetch.Answer{n.element.Answer(*question, now)}
	for _, adviser := range s.readers.Advisers(n.id, a.Type, e.File, []id.Server{s.holder(e.File).id}) {
		if question.SettledBy(answers[0]) {
			break
		}
		answers = append(answers, s.nodes[adviser-1].element.Answer(*question, now))
	}
	for _, file := range n.element.Choose(*question, answers) {
		if _, held := n.pool.Get(file); held || s.holder(file) == n {
			continue
		}
		start := later(now, n.busyUntil)
		if len(n.queue) > 0 {
			start = later(start, n.queue[len(n.queue)-1].arrives)
		}
		if p := (&pooled{start.Add(s.takes(file)), s.takes(file), true}); s.keep(n, file, p) {
			n.queue, o.fetched, o.moved = append(n.queue, p), append(o.fetched, file), o.moved+s.sizes[file]
		}
	}
	return o
}

// demand puts a transfer ahead of some prefetches, and returns when it ends.
func (n *node) demand(takes time.Duration, now time.Time, overtaken []*pooled) time.Time {
	for _, p := range overtaken {
		p.arrives = p.arrives.Add(takes)
	}
	n.busyUntil = later(now, n.busyUntil).Add(takes)
	return n.busyUntil
}

// hurry makes what is left of a prefetch a transfer that a job waits for.
func (n *node) hurry(p *pooled, now time.Time) {
	if i := slices.Index(n.queue, p); i >= 0 {
		left := min(p.takes, max(p.arrives.Sub(later(now, n.busyUntil)), 0))
		p.arrives = n.demand(left, now, n.queue[:i])
		n.queue = slices.Delete(n.queue, i, i+1)
	}
}

// keep reports whether the file fits the pool.
func (s *simulation) keep(n *node, file id.Ino, p *pooled) bool {
	if s.sizes[file] > s.Pool/2 {
		return false
	}
	n.pool.Add(file, p)
	for n.used += s.sizes[file]; n.used > s.Pool; {
		oldest, _, _ := n.pool.RemoveOldest()
		n.used -= s.sizes[oldest]
	}
	return true
}
