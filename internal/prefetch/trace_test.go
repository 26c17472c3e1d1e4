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
