package prefetch

import (
	"bytes"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func isClean(job JobType) bool {
	text := string(job)
	return text != "" && len(text) <= maxTypeLength && utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

func traceOf(generated bool, events ...Event) []byte {
	var text bytes.Buffer
	w := NewTraceWriter(&text, generated)
	for _, e := range events {
		w.Add(e)
	}
	_ = w.Flush() // a buffer takes any write
	return text.Bytes()
}

func FuzzTrace(f *testing.F) {
	const limit = 8
	one := traceOf(false, Event{noon, "n1", "helium", "cat", 1<<63 + 1, 4711, 1024})
	f.Add(one)
	f.Add(append(traceOf(true, Event{noon, "n2", "\x1b[2J", "é<", 7, 1, maxTraceSize}), one...))
	f.Add(bytes.Replace(one, []byte(`Z"`), []byte(`+24:00"`), 1))
	f.Fuzz(func(t *testing.T, text []byte) {
		events, generated, err := ReadTrace(bytes.NewReader(text), limit)
		if err != nil {
			return
		}
		for i, e := range events {
			if i == limit || e.File == 0 || e.Size < 0 || e.Size > maxTraceSize || e.Time.UnixNano() <= 0 || !isClean(JobType(e.Node)) || !isClean(e.Type) || !isClean(e.Program) {
				t.Fatalf("open %d is %+v", i, e)
			}
		}
		again, stillGenerated, err := ReadTrace(bytes.NewReader(traceOf(generated, events...)), limit)
		equal(t, []any{again, stillGenerated, err}, []any{events, generated, nil})
	})
}

func FuzzRules(f *testing.F) {
	const most = 12
	taught := element()
	f.Add(taught.Save())
	teach(taught, "j", "abcd", noon.AddDate(0, 0, -4))
	teach(taught, "j", "abce", noon)
	teach(taught, "k", "xyz", noon)
	f.Add(taught.Save())
	small := func(s *Settings) { s.Rules = most }
	f.Fuzz(func(t *testing.T, file []byte) {
		e, again := element(small), element(small)
		_ = e.Load(bytes.NewReader(file)) // what came before an error is used too
		equal(t, again.Load(bytes.NewReader(e.Save())), nil)
		rules := e.List("", 2*most, noon)
		equal(t, again.List("", 2*most, noon), rules)
		if count, _ := e.Size(); count != len(rules) || count > most {
			t.Fatalf("%d rules are counted, and %d listed", count, len(rules))
		}
		for _, r := range rules {
			a := e.Answer(Question{Type: r.Type, Previous: r.First, Current: r.Second, Extended: true, Depth: 4}, noon)
			if !isClean(r.Type) || r.Support > 0 && !a.Exact || len(a.Path) > 4 || len(a.Candidates) > maxFiles {
				t.Fatalf("the rule %+v gives %+v", r, a)
			}
		}
	})
}
