package prefetch

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/furrowfs/furrow/internal/id"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func element(adjust ...func(*Settings)) *Element {
	s := Default()
	s.Pool = 1 << 40
	for _, change := range adjust {
		change(&s)
	}
	return New(s)
}

func paper(s *Settings) { s.Mode = Paper }

// teach runs a new job, whose files are letters.
func teach(e *Element, job JobType, files string, at time.Time) {
	who := Job{Type: job, Sequence: id.Random[Sequence]()}
	for _, file := range files {
		e.Observe(Access{Job: who, File: id.Ino(file), Time: at})
	}
}

func listed(e *Element, job JobType) string {
	var all []string
	for _, r := range e.List(job, 1000, noon) {
		all = append(all, fmt.Sprintf("%c%c>%c", r.First, r.Second, r.Third))
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

func named(a Answer) (files string) {
	for _, c := range a.Candidates {
		files += string(rune(c.File))
	}
	return files
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestPapersExampleGivesItsFourRules(t *testing.T) {
	e := element()
	teach(e, "j", "abcd", noon)
	equal(t, listed(e, "j"), "ab>c ab>d ac>d bc>d")
}

func TestRulesAreThoseOfTheDefinition(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		m1 := 1 + random.IntN(4)
		m2, files, want := m1+1+random.IntN(4), []rune("a"), map[string]uint32{}
		for len(files) < 20 {
			files = slices.Compact(append(files, 'a'+random.Int32N(6)))
		}
		for i := range files {
			for j := i + 1; j <= i+m1; j++ {
				for k := j + 1; k <= i+m2 && k < len(files); k++ {
					want[string([]rune{files[i], files[j], files[k]})]++
				}
			}
		}
		e, got := element(func(s *Settings) { s.PrefixSpan, s.RuleSpan = m1, m2 }), map[string]uint32{}
		teach(e, "j", string(files), noon)
		for _, r := range e.List("j", 1000, noon) {
			got[fmt.Sprintf("%c%c%c", r.First, r.Second, r.Third)] = r.Recent
		}
		equal(t, got, want)
	}
}

// The paper's figure 3: a node sees 1 to 7, of which one job opened 1, 3, 6 and 7.
func TestInterleavedJobsGetSeparateRules(t *testing.T) {
	run := func(first, second Job) *Element {
		e := element(func(s *Settings) { s.PrefixSpan, s.RuleSpan = 3, 6 })
		for _, file := range "1234567" {
			who := map[bool]Job{true: first, false: second}[strings.ContainsRune("1367", file)]
			e.Observe(Access{Job: who, File: id.Ino(file), Time: noon})
		}
		return e
	}
	q := Question{Type: "x", Previous: '1', Current: '3'}
	equal(t, named(run(Job{Type: "x"}, Job{Type: "x"}).Answer(q, noon)), "45")
	e := run(Job{Type: "x"}, Job{Type: "y"})
	equal(t, named(e.Answer(q, noon)), "67")
	equal(t, listed(e, "x"), "13>6 13>7 16>7 36>7")
	equal(t, listed(e, "y"), "24>5")
	equal(t, listed(run(Job{Type: "x"}, Job{Type: "x", Sequence: 1}), "x"), "13>6 13>7 16>7 24>5 36>7")
}

func TestAGapEndsASequence(t *testing.T) {
	for gap, want := range map[time.Duration]string{30*time.Minute - 1: "ab>c ab>d ac>d bc>d", 30 * time.Minute: "ab>c"} {
		e := element()
		for i, file := range "abcd" {
			e.Observe(Access{Job: Job{Type: "j"}, File: id.Ino(file), Time: noon.Add(time.Duration(i/3-1) * gap)})
		}
		equal(t, listed(e, "j"), want)
	}
}

func TestSupportWeighsRecentAgainstOld(t *testing.T) {
	e, q := element(), Question{Type: "j", Previous: 'a', Current: 'b'}
	for range 4 {
		teach(e, "j", "abx", noon)
	}
	support := func(hours time.Duration) string {
		return fmt.Sprintf("%.1f", e.Answer(q, noon.Add(hours*time.Hour)).Candidates[0].Support)
	}
	equal(t, support(24), "3.6")
	equal(t, support(32), "0.4")
	teach(e, "j", "aby", noon.Add(40*time.Hour))
	equal(t, named(e.Answer(q, noon.Add(40*time.Hour))), "yx")
	equal(t, named(e.Answer(q, noon.Add(10000*time.Hour))), "xy")
}

func TestOnePrefixNamesSecondFilesAndWhatFollows(t *testing.T) {
	e := element(paper)
	teach(e, "j", "abcdefg", noon)
	equal(t, named(e.Answer(Question{Type: "j", Current: 'a'}, noon)), "bcde")
	equal(t, named(e.Answer(Question{Type: "other", Current: 'a'}, noon)), "")
	equal(t, named(e.Answer(Question{Type: "j", Previous: 'z', Current: 'a'}, noon)), "")
	equal(t, named(e.Answer(Question{Type: "j", Previous: 'z', Current: 'a', Extended: true}, noon)), "bcde")
}

func TestSupportsAreSummedOverNodes(t *testing.T) {
	e := element(paper)
	q := e.Observe(Access{Job: Job{Type: "j"}, File: 'a', Time: noon})
	equal(t, e.Choose(*q, []Answer{{Candidates: []Candidate{{1, 5}, {2, 3}}}, {Candidates: []Candidate{{3, 4}, {2, 3}}}, {Candidates: []Candidate{{4, 3.5}}}}), []id.Ino{2, 1, 3})
}

// pair is a node with an endless pool, and one that it asks.
type pair struct {
	asker, adviser *Element
	pool           map[id.Ino]bool
}

func (p pair) run(who Job, files []id.Ino) (hits, fetched int) {
	for _, file := range files {
		a := Access{Job: who, File: file, Time: noon}
		if p.pool[file] {
			a.Source, hits = Pooled, hits+1
		}
		if q := p.asker.Observe(a); q != nil {
			for _, chosen := range p.asker.Choose(*q, []Answer{p.adviser.Answer(*q, noon)}) {
				p.pool[chosen], fetched = true, fetched+1
			}
		}
	}
	return hits, fetched
}

func TestOnlyExtendedKeepsGoingOnHits(t *testing.T) {
	var files []id.Ino
	for i := range id.Ino(100) {
		files = append(files, 1+i)
	}
	for mode, want := range map[Mode]int{Off: 0, History: 0, Paper: 67, Extended: 99} {
		p := pair{element(func(s *Settings) { s.Mode = mode }), element(), map[id.Ino]bool{}}
		for _, file := range files {
			p.adviser.Observe(Access{Job: Job{Type: "j"}, File: file, Time: noon})
		}
		hits, fetched := p.run(Job{Type: "j"}, files[:50])
		if mode == Extended && fetched < hits+16 {
			t.Errorf("after %d hits it is only %d files ahead", hits, fetched-hits)
		}
		more, _ := p.run(Job{Type: "j"}, files[50:])
		equal(t, hits+more, want)
	}
}

func TestAJobTypeBacksOffAndRecovers(t *testing.T) {
	random, p := rand.New(rand.NewPCG(3, 4)), pair{element(), element(), map[id.Ino]bool{}}
	scattered := func() (files []id.Ino) {
		for range 5000 {
			files = append(files, id.Ino(1000+random.IntN(2000)))
		}
		return files
	}
	for _, file := range scattered() {
		p.adviser.Observe(Access{Job: Job{Type: "j"}, File: file, Time: noon})
	}
	if _, fetched := p.run(Job{Type: "j"}, scattered()); fetched > 50 {
		t.Errorf("%d files were fetched for 5000 random opens", fetched)
	}
	const alphabet = "abcdefghijklmnopqrstuvwxyz"
	teach(p.adviser, "j", alphabet, noon)
	var files []id.Ino
	for _, file := range alphabet {
		files = append(files, id.Ino(file))
	}
	if hits, _ := p.run(Job{Type: "j", Sequence: 1}, files); hits < 20 {
		t.Errorf("only %d hits once there is a pattern", hits)
	}
	for range 20 {
		p.asker.Skimmed("j")
	}
	if _, fetched := p.run(Job{Type: "j", Sequence: 2}, files); fetched > 0 {
		t.Errorf("%d files were fetched for a job type that only skims them", fetched)
	}
}

func TestFrequentReadsEarnACopy(t *testing.T) {
	e := element(func(s *Settings) { s.Mode = History })
	read := func(hours time.Duration) Copy { return e.ReadRemotely(1, noon.Add(hours*time.Hour)) }
	equal(t, []Copy{read(0), read(25), read(26), read(27)}, []Copy{NoCopy, NoCopy, CopyNext, CopyNow})
	equal(t, []Copy{read(28), read(28)}, []Copy{NoCopy, CopyNext})
	e.Promised(1)
	equal(t, read(28), NoCopy)
}

func TestRulesSurviveSavingUnderOtherSettings(t *testing.T) {
	e := element()
	teach(e, "j", "abcd", noon.Add(-100*time.Hour))
	teach(e, "j", "abce", noon.Add(-10*time.Hour))
	teach(e, "k", "xyz", noon)
	saved := e.Save()
	for _, update := range []time.Duration{8 * time.Hour, time.Hour, 24 * time.Hour} {
		again := element(func(s *Settings) { s.Update = update })
		equal(t, again.Load(bytes.NewReader(saved)), nil)
		equal(t, again.List("", 100, noon), e.List("", 100, noon))
		equal(t, len(again.Accounts()), 2)
	}
	equal(t, element().Load(bytes.NewReader(saved[:len(saved)-1])) != nil, true)
	future := bytes.Replace(saved, []byte{8, rulesFormat}, []byte{8, 9}, 1)
	equal(t, element().Load(bytes.NewReader(future)).Error(), "it has format version 9; this build reads version 1")
	for i := range len(saved) * 8 {
		damaged, again := bytes.Clone(saved), element(func(s *Settings) { s.Rules = 6 })
		damaged[i/8] ^= 1 << (i % 8)
		_ = again.Load(bytes.NewReader(damaged))
		rules, _ := again.Size()
		equal(t, rules <= 6 && len(again.List("", 100, noon)) == rules, true)
	}
}

// churn makes accesses of ever new files, jobs and types, and one file that all read.
func churn(e *Element, readers *Readers, from, to int) {
	for i := from; i < to; i++ {
		a := Access{Job: Job{Type: JobType(fmt.Sprint("type", i/40%5000)), Sequence: Sequence(i / 20)}, File: id.Ino(2 + i), Time: noon.Add(time.Duration(i) * time.Second)}
		if i%7 == 0 {
			a.File = 1
		}
		if readers.Read(a.File, 1); i%2 == 0 {
			a.Type = "busy"
		}
		if q := e.Observe(a); q != nil {
			readers.Advisers(1, a.Type, a.File, nil)
			e.Choose(*q, []Answer{e.Answer(*q, a.Time)})
		}
	}
}

func TestEverythingIsBounded(t *testing.T) {
	e := element(func(s *Settings) { s.Rules = 1000 })
	churn(e, NewReaders(), 0, 45_000)
	rules, _ := e.Size()
	equal(t, rules > 800 && rules <= 1000 && rules == len(e.List("", 5000, noon)), true)
	equal(t, []int{e.sequences.Len(), e.accounts.Len()}, []int{maxSequences, MaxTypes})
	equal(t, len(e.base.find(headKey{"busy", 1}, noon)), maxPerHead)
}

func BenchmarkTenMillionAccesses(b *testing.B) {
	for b.Loop() {
		e, readers, done := element(), NewReaders(), 0
		var full uint64
		for _, millions := range []int{1, 2, 5, 10} {
			churn(e, readers, done, millions*1e6)
			done = millions * 1e6
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			b.ReportMetric(float64(stats.HeapAlloc)/(1<<20), fmt.Sprintf("MiB-after-%02dM", millions))
			if millions == 5 {
				full = stats.HeapAlloc
			} else if millions > 5 && stats.HeapAlloc > full+full/20 {
				b.Errorf("the heap still grows: from %d to %d bytes", full, stats.HeapAlloc)
			}
		}
		runtime.KeepAlive([]any{e, readers})
	}
}

func TestAdvisersIncludeNodesWithoutACopy(t *testing.T) {
	r := NewReaders()
	r.Ran("j", 7)
	equal(t, r.Advisers(1, "j", 100, []id.Server{2}), []id.Server{2, 7})
	for _, node := range []id.Server{3, 4, 5, 4, 6, 1} {
		r.Read(100, node)
	}
	equal(t, r.Advisers(1, "j", 100, []id.Server{2, 4}), []id.Server{6, 4, 5, 2})
}

func TestJobTypesAreShortPrintableAndDistinct(t *testing.T) {
	long, seen := strings.Repeat("é", 100), map[JobType]bool{}
	for _, text := range []string{"", "a b", "a\nb", "a\tb", "a_b", "\x1b[2J", "\xff", "\xfe", "\u202e", long, long + "x", "x" + long} {
		job := TypeOf(text)
		if seen[job] || len(job) > maxTypeLength || job == "" || !utf8.ValidString(string(job)) || TypeOf(string(job)) != job ||
			strings.ContainsFunc(string(job), func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("%q became %q", text, job)
		}
		seen[job] = true
	}
	equal(t, TypeOf("氦核 run-1"), "氦核 run-1")
}

func TestTraces(t *testing.T) {
	var text bytes.Buffer
	event := Event{noon, "n1", "j", "p", 1<<63 + 1, 5, 100}
	w := NewTraceWriter(&text, false)
	w.Add(event)
	equal(t, w.Flush(), nil)
	good := text.String()
	events, generated, err := ReadTrace(strings.NewReader(good+good), 2)
	equal(t, []any{events, generated, err}, []any{[]Event{event, event}, false, nil})
	for input, want := range map[string]string{
		"hello":                               "no trace",
		`{"furrow_trace":2}`:                  "version 2",
		good + `{"file":`:                     "line 3",
		good + `{"file":1}`:                   "line 3",
		good + strings.Repeat("x", 5000):      "line 3",
		good + good + good:                    "more than 2",
		strings.Replace(good, "100", "-1", 1): "line 2",
	} {
		if _, _, err := ReadTrace(strings.NewReader(input), 2); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: got %v, want %q", input, err, want)
		}
	}
}
