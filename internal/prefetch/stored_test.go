package prefetch

import (
	"bytes"
	"testing"
	"time"
)

// Whatever is loaded keeps the bound, and is saved as it is.
func FuzzRules(f *testing.F) {
	const most = 20
	taught := element()
	teach(taught, "j", "abcd", noon.Add(-100*time.Hour))
	teach(taught, "k", "xyz", noon)
	f.Add(taught.Save())
	f.Add(element().Save())
	f.Fuzz(func(t *testing.T, file []byte) {
		e, again := element(func(s *Settings) { s.Rules = most }), element()
		_ = e.Load(bytes.NewReader(file)) // it keeps what came before an error
		count, _ := e.Size()
		rules := e.List("", 2*most, noon)
		equal(t, count <= most && len(rules) == count, true)
		equal(t, again.Load(bytes.NewReader(e.Save())), nil)
		equal(t, again.List("", 2*most, noon), rules)
	})
}
