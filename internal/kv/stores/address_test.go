package stores_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/kv/stores"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

func TestAddressesShowNoPassword(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "pebble",
		"postgres://u:hush@a:1,b/db?sslmode=x":  "postgres://u@a:1,b/db",
		"postgresql://u:hu@sh@[::1]:5432,[::2]": "postgres://u@[::1]:5432,[::2]",
		"postgres:///db?host=/run&password=hush&sslpassword=hush": "postgres:///db",
		"etcd://u%20v:hush@a,b:2/name?tls=true":                   "etcd://u%20v@a,b:2/name",
	} {
		a := tc.Must(stores.Parse(text))(t)
		if all := fmt.Sprintf("%v %+v %#v %+v", a, a, a, struct{ a stores.Address }{a}); a.String() != want || strings.Contains(all, "hush") {
			t.Errorf("%s shows as %s, want %s", text, all, want)
		}
	}
	for text, want := range map[string]string{
		"mysql://u:hush@a":         "must start with",
		"host=a password=hush":     "must start with",
		"postgres://u:hush/x@a/db": "%2F",
		"postgres://u:hush?x@a/db": "%3F",
		"postgres://u:hush%zz@a":   "stray %",
		"postgres://u:hush":        "HOST:PORT",
		"etcd://":                  "HOST:PORT",
		"etcd://a,,b":              "HOST:PORT",
		"etcd://a:65536":           "HOST:PORT",
		"etcd://a?pasword=hush":    "the options of",
	} {
		if _, err := stores.Parse(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestTLSAndCredentials(t *testing.T) {
	const password = "hush/@ ?%+'"
	pg, etcd := teststore.StartPostgres(t, teststore.PostgresOptions{Password: password}), teststore.StartEtcd(t, teststore.EtcdOptions{Password: password})
	stranger, file := teststore.NewCertificate(t, t.TempDir()).Cert, filepath.Join(t.TempDir(), "password")
	tc.Check(t, os.WriteFile(file, []byte(password+"\n"), 0o600))
	for _, server := range []struct{ url, ca, trust, plain string }{
		{pg.NewStore() + "&sslmode=verify-full&sslrootcert=" + url.QueryEscape(pg.Certificate.Cert), pg.Certificate.Cert, "sslrootcert=", "sslmode=disable"},
		{strings.Replace(etcd.NewStore(), "://", "://furrow@", 1), etcd.Certificate.Cert, "cacert=", ""},
	} {
		with := func(secret string) string {
			return strings.Replace(server.url, "furrow@", url.UserPassword("furrow", secret).String()+"@", 1)
		}
		try := func(text, want string) {
			t.Helper()
			var log strings.Builder
			s, err := stores.Open(t.Context(), tc.Must(stores.Parse(text))(t), "", slog.New(slog.NewTextHandler(&log, nil)))
			if err == nil {
				view := tc.Must(s.View(t.Context()))(t)
				tc.Check(t, errors.Join(s.Commit(t.Context(), nil), view.Close(), s.Close()))
			}
			if said := fmt.Sprint(err); (err == nil) != (want == "") || !strings.Contains(said, want) || strings.Contains(said+log.String(), "hush") {
				t.Errorf("%s: got %v, want %q\n%s", text, err, want, &log)
			}
		}
		t.Setenv(stores.PasswordVariable, "hush-wrong")
		try(server.url, "authentication failed")
		try(with(password), "")
		try(server.url+"&password_file="+file, "")
		try(server.url+"&password_file="+file+"-missing", "no such file")
		t.Setenv(stores.PasswordVariable, password)
		try(server.url, "")
		try(with("hush-wrong"), "authentication failed")
		try(strings.Replace(with(password), server.trust+url.QueryEscape(server.ca), server.trust+stranger, 1), "unknown authority")
		if server.plain != "" {
			try(strings.Replace(with(password), "sslmode=verify-full", server.plain, 1), "no encryption")
		}
	}
}
