package stores

import (
	"net/url"
	"strings"
	"testing"
)

func FuzzParse(f *testing.F) {
	f.Add("postgres://ann:", "@db1,db2:5433/furrow?sslmode=require", "p@ss/?%")
	f.Add("etcd://ann:", "@[::1],b:2379/main?tls=true", "secret")
	f.Add("postgres:///furrow?password=", "&host=/run", "a&b")
	f.Fuzz(func(t *testing.T, before, after, password string) {
		text := before + strings.ReplaceAll(url.QueryEscape(password), "+", "%20") + after
		a, err := Parse(text)
		if len(Masked(text)) != len(text) {
			t.Fatalf("%q is masked as %q", text, Masked(text))
		}
		if err != nil || text == "" {
			return
		}
		shown, err := Parse(a.String())
		if err != nil || shown.String() != a.String() || shown.url.password != "" || len(shown.url.options) > 0 {
			t.Fatalf("%q is shown as %q: %v", text, a, err)
		}
		if before == "etcd://ann:" && strings.HasPrefix(after, "@") && strings.Count(after, "@") == 1 && !strings.Contains(after, "?") && a.url.password != password {
			t.Fatalf("%q has the password %q", text, a.url.password)
		}
	})
}
