package prefetch

import (
	"cmp"
	"slices"
	"time"

	"github.com/furrowfs/furrow/internal/id"
)

// Question is the paper's file prefetching request.
type Question struct {
	Type JobType
	// Previous is zero at the start of a sequence.
	Previous, Current id.Ino
	// Extended asks for likely files only, and accepts an answer for Current
	// alone where the pair is unknown.
	Extended bool
	// Depth is how many files of the likeliest path are wanted.
	Depth int

	sequence sequenceKey
}

// Candidate is a file that may be opened soon.
type Candidate struct {
	File    id.Ino
	Support float64
}

// Answer is what one node's rules say.
type Answer struct {
	Candidates []Candidate
	// Exact says that they are for the pair.
	Exact bool
	// Path is the likeliest files to come, in order.
	Path []id.Ino
}

// SettledBy reports whether an answer goes all the way that the question looks ahead.
func (q Question) SettledBy(a Answer) bool { return q.Depth > 0 && len(a.Path) >= q.Depth }

// Answer is the paper's algorithm 1.
func (e *Element) Answer(q Question, now time.Time) (a Answer) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := &e.base
	found := b.suffixes(b.find(headKey{q.Type, q.Previous}, now), q.Current)
	switch a.Exact = len(found) > 0; {
	case a.Exact && q.Extended:
		a.Candidates, a.Path = b.offer(b.likely(found, likelyShare)), b.path(q, now)
	case a.Exact:
		a.Candidates = b.offer(found)
	case q.Previous == 0 || q.Extended:
		a.Candidates = b.afterOne(b.find(headKey{q.Type, q.Current}, now))
	}
	return a
}

// The shares of a pair's sightings after which a file must have come, to be
// offered and to be on a path.
const likelyShare, pathShare = 0.4, 0.6

// likely keeps the suffixes that followed a share of their pair's sightings, each
// of which makes up to RuleSpan-1 rules.
func (b *base) likely(found []suffix, share float64) []suffix {
	var total float64
	for _, s := range found {
		total += s.Support
	}
	return slices.DeleteFunc(found, func(s suffix) bool { return s.Support < share*total/float64(b.RuleSpan-1) })
}

type suffix struct {
	Candidate
	distance uint8
}

// suffixes returns what follows a second file: the strongest first, and among equals the nearest.
func (b *base) suffixes(rules []rule, second id.Ino) (found []suffix) {
	for i := range rules {
		if r := &rules[i]; r.second == second && b.support(r) > 0 {
			found = append(found, suffix{Candidate{r.third, b.support(r)}, r.distance})
		}
	}
	slices.SortStableFunc(found, func(x, y suffix) int {
		return cmp.Or(cmp.Compare(y.Support, x.Support), cmp.Compare(x.distance, y.distance))
	})
	return found
}

func (b *base) offer(found []suffix) (offered []Candidate) {
	for _, s := range found[:min(len(found), b.Offer)] {
		offered = append(offered, s.Candidate)
	}
	return offered
}

// afterOne names each second file, with the support of all its rules, and what follows it.
func (b *base) afterOne(rules []rule) []Candidate {
	var named []Candidate
	for i, r := range rules {
		if slices.ContainsFunc(rules[:i], func(earlier rule) bool { return earlier.second == r.second }) {
			continue
		}
		found := b.suffixes(rules, r.second)
		for _, s := range found {
			named = append(named, Candidate{r.second, s.Support})
		}
		named = append(named, b.offer(found)...)
	}
	return top(named, maxFiles)
}

// path follows the strong rules from a pair, until they end or fork.
func (b *base) path(q Question, now time.Time) (files []id.Ino) {
	first, second := q.Previous, q.Current
	depth := min(q.Depth, maxFiles)
	for step := 0; step < depth && len(files) < depth; step++ {
		found := b.likely(b.suffixes(b.find(headKey{q.Type, first}, now), second), pathShare)
		if len(found) == 0 {
			break
		}
		slices.SortStableFunc(found, func(x, y suffix) int { return cmp.Compare(x.distance, y.distance) })
		for _, c := range b.offer(found) {
			if len(files) < depth && !slices.Contains(files, c.File) {
				files = append(files, c.File)
			}
		}
		first, second = second, found[0].File
	}
	return files
}

// top is the paper's algorithm 2: it sums the supports of each file, and takes the k highest.
func top(named []Candidate, k int) (sums []Candidate) {
	at := make(map[id.Ino]int, len(named))
	for _, c := range named {
		if i, ok := at[c.File]; ok {
			sums[i].Support += c.Support
		} else {
			at[c.File], sums = len(sums), append(sums, c)
		}
	}
	slices.SortStableFunc(sums, func(a, b Candidate) int { return cmp.Compare(b.Support, a.Support) })
	return sums[:min(len(sums), k)]
}

// merge returns the k best files, and the path of the node that is surest, whose
// start is needed first. Answers for the pair overrule those for one file.
func merge(q Question, answers []Answer, k int, skip func(id.Ino) bool) (files []id.Ino) {
	exact := slices.ContainsFunc(answers, func(a Answer) bool { return a.Exact })
	var named []Candidate
	var path []id.Ino
	var surest float64
	for _, a := range answers {
		if a.Exact != exact || len(a.Candidates) == 0 {
			continue
		}
		if named = append(named, a.Candidates...); a.Candidates[0].Support > surest {
			path, surest = a.Path, a.Candidates[0].Support
		}
	}
	best := top(slices.DeleteFunc(named, func(c Candidate) bool { return skip(c.File) }), k)
	if len(path) > 0 && !skip(path[0]) {
		files = append(files, path[0])
	}
	for _, c := range best {
		if (!q.Extended || c.Support >= likelyShare*best[0].Support) && !slices.Contains(files, c.File) {
			files = append(files, c.File)
		}
	}
	for _, file := range path {
		if !skip(file) && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files
}
