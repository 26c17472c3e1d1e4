// Package prefetching repeats the experiments of the CoRPM paper on the product's
// own rule code, and replays traces on a live cluster. It serves the furrow
// command, and is not an API.
package prefetching

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/prefetch"
)

// Workload describes generated jobs. The paper's trace is not public; this has
// its number of nodes, days and jobs, and makes up the rest.
type Workload struct {
	Seed       uint64
	Jobs, Days int
	// Random has each job read files picked evenly from all, in place of a data set.
	Random bool
	// FileSize is the mean; sizes are even from half of it to one and a half.
	FileSize int64
	// Think is the mean time that a job computes after each file; it varies likewise.
	Think time.Duration
}

// WorkloadHelp says what Generate makes.
const WorkloadHelp = `Three applications have four job types each. A job reads two calibration files that
its application's types share, and then one of its type's six data sets of 8 to 16
files, in order. Each file is skipped with a chance of 5%, and with the same chance
an unrelated one is read first. The data sets' popularity follows Zipf's law, and
every third day a new one takes the lead and the oldest goes. Each day a tenth of
each set's files are replaced. Jobs come in batches of one to four of one application,
within two think times, on one of eight nodes; two nodes get three times the others' share.`

const (
	applications, typesEach, setsEach = 3, 4, 6
	// strays is the number of unrelated files, and of those that Random picks from.
	strays = 2000
	noise  = 0.05
	day    = 24 * time.Hour
)

var (
	// nodeShares has each node as often as its share of the jobs.
	nodeShares = []int{0, 0, 0, 1, 1, 1, 2, 3, 4, 5, 6, 7}
	epoch      = time.Date(2011, 1, 3, 0, 0, 0, 0, time.UTC)
)

type generator struct {
	Workload
	*rand.Rand
	// sizes has each file's, by its number less one.
	sizes       []int64
	calibration [applications][]id.Ino
	// sets are each type's, the most popular first.
	sets   [applications * typesEach][][]id.Ino
	events []prefetch.Event
}

// Generate returns the same events, in order of time, for the same workload.
func Generate(w Workload) []prefetch.Event {
	g := &generator{Workload: w, Rand: rand.New(rand.NewPCG(w.Seed, 0))}
	g.newFiles(strays)
	for a := range g.calibration {
		g.calibration[a] = g.newFiles(2)
	}
	for t := range g.sets {
		for range setsEach {
			g.sets[t] = append(g.sets[t], g.newSet())
		}
	}
	for today, job := 0, 0; today < w.Days; today++ {
		for last := w.Jobs * (today + 1) / w.Days; job < last; {
			start := epoch.Add(time.Duration(today)*day + time.Duration(g.Int64N(int64(day))))
			node, application := nodeShares[g.IntN(len(nodeShares))], g.IntN(applications)
			for range min(1+g.IntN(4), last-job) {
				job++
				g.job(job, node, application, start.Add(time.Duration(2*g.Float64()*float64(w.Think))))
			}
		}
		g.drift(today)
	}
	slices.SortStableFunc(g.events, func(a, b prefetch.Event) int { return a.Time.Compare(b.Time) })
	return g.events
}

func (g *generator) around(mean int64) int64 {
	return int64(math.Ceil((0.5 + g.Float64()) * float64(mean)))
}

func (g *generator) newFiles(n int) (files []id.Ino) {
	for range n {
		g.sizes = append(g.sizes, g.around(g.FileSize))
		files = append(files, id.Ino(len(g.sizes)))
	}
	return files
}

func (g *generator) newSet() []id.Ino { return g.newFiles(8 + g.IntN(9)) }

func (g *generator) stray() id.Ino { return id.Ino(1 + g.IntN(strays)) }

func (g *generator) drift(today int) {
	for t, sets := range g.sets {
		for _, set := range sets {
			for i := range set {
				if g.Float64() < 0.1 {
					set[i] = g.newFiles(1)[0]
				}
			}
		}
		if (today+t)%3 == 0 {
			g.sets[t] = slices.Insert(sets[:setsEach-1], 0, g.newSet())
		}
	}
}

// rank draws a data set by Zipf's law.
func (g *generator) rank() int {
	for {
		if r := g.IntN(setsEach); g.Float64() < 1/float64(r+1) {
			return r
		}
	}
}

func (g *generator) job(number, node, application int, at time.Time) {
	kind := g.IntN(typesEach)
	e := prefetch.Event{
		Node: fmt.Sprint("n", node), Program: prefetch.JobType(fmt.Sprint("app", application)),
		Type: prefetch.JobType(fmt.Sprintf("app%d-type%d", application, kind)), Sequence: prefetch.Sequence(number),
	}
	open := func(file id.Ino) {
		e.Time, e.File, e.Size = at, file, g.sizes[file-1]
		g.events, at = append(g.events, e), at.Add(time.Duration(g.around(int64(g.Think))))
	}
	for _, file := range slices.Concat(g.calibration[application], g.sets[application*typesEach+kind][g.rank()]) {
		if g.Random {
			open(g.stray())
			continue
		}
		if g.Float64() < noise {
			open(g.stray())
		}
		if g.Float64() >= noise {
			open(file)
		}
	}
}

// Job is the opens of one sequence.
type Job []prefetch.Event

// Jobs splits events into jobs, in the order in which they start.
func Jobs(events []prefetch.Event) (jobs []Job) {
	type key struct {
		node string
		job  prefetch.JobType
		prefetch.Sequence
	}
	at := map[key]int{}
	for _, e := range slices.SortedStableFunc(slices.Values(events), func(a, b prefetch.Event) int { return a.Time.Compare(b.Time) }) {
		k := key{e.Node, e.Type, e.Sequence}
		if _, ok := at[k]; !ok {
			at[k], jobs = len(jobs), append(jobs, nil)
		}
		jobs[at[k]] = append(jobs[at[k]], e)
	}
	return jobs
}

// think returns how long the job computes after its ith file.
func (j Job) think(i int) time.Duration {
	if i+1 == len(j) {
		return 0
	}
	return j[i+1].Time.Sub(j[i].Time)
}
