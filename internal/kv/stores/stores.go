// Package stores opens the kv.Store that a user names, whatever its engine.
package stores

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"go.etcd.io/etcd/client/pkg/v3/transport"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/etcdkv"
	"github.com/furrowfs/furrow/internal/kv/pebblekv"
	"github.com/furrowfs/furrow/internal/kv/pgkv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/timing"
)

// PebbleDir returns where Pebble is in a gfmd's directory.
func PebbleDir(dir string) string { return filepath.Join(dir, "meta") }

// Open becomes the writer of the store at a, and fails if a live process is. The
// zero Address is Pebble in the gfmd directory dir, which other stores ignore.
func Open(ctx context.Context, a Address, dir string, log *slog.Logger) (kv.Store, error) {
	if a.Kind() == Pebble {
		return pebblekv.Open(PebbleDir(dir), nil, log)
	}
	site, err := a.Connect(ctx, log)
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	w, err := site.Campaign(ctx, sharedkv.Candidate{
		Name: fmt.Sprintf("process %d on %s", os.Getpid(), host), Lease: timing.Stall, Patience: timing.Deadline,
		Waiting: func(h sharedkv.Holder) error { return fmt.Errorf("it is in use by %q; stop every gfmd first", h.Name) },
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the metadata store %v: %w", a, err), site.Close())
	}
	return soleWriter{w, site}, nil
}

// soleWriter is a site that has one tenure.
type soleWriter struct {
	*sharedkv.Writer
	site *sharedkv.Site
}

func (s soleWriter) Close() error { return errors.Join(s.Writer.Close(), s.site.Close()) }

// Connect reaches a store other than Pebble, without becoming its writer.
func (a Address) Connect(ctx context.Context, log *slog.Logger) (site *sharedkv.Site, err error) {
	backend, err := a.Backend(log)
	if err == nil {
		site, err = sharedkv.Connect(ctx, backend, log)
	}
	if err != nil {
		return nil, fmt.Errorf("open the metadata store %v: %w", a, err)
	}
	return site, nil
}

// Backend returns the adapter for a store other than Pebble.
func (a Address) Backend(log *slog.Logger) (sharedkv.Backend, error) {
	p := a.url
	password, err := p.secret()
	if err != nil {
		return nil, err
	}
	if p.kind == Postgres {
		options := maps.Clone(p.options)
		options.Del("password_file")
		query := strings.ReplaceAll(options.Encode(), "+", "%20")
		return pgkv.New(pgkv.Config{URL: strings.TrimSuffix(a.String()+"?"+query, "?"), Password: password, KeyPassword: p.keyPassword}, log)
	}
	c := etcdkv.Config{Name: cmp.Or(p.path, "main"), User: p.user, Password: password}
	c.Members, _ = p.members()
	if c.TLS, err = p.etcdTLS(); err != nil {
		return nil, err
	}
	return etcdkv.New(c, log)
}

func (p *parts) etcdTLS() (*tls.Config, error) {
	files := transport.TLSInfo{TrustedCAFile: p.options.Get("cacert"), CertFile: p.options.Get("cert"), KeyFile: p.options.Get("key")}
	named := files.TrustedCAFile+files.CertFile+files.KeyFile != ""
	switch on, err := strconv.ParseBool(cmp.Or(p.options.Get("tls"), strconv.FormatBool(named))); {
	case err != nil, named && !on:
		return nil, errors.New("tls must be true, or false where no certificate is named")
	case !on:
		return nil, nil
	}
	return files.ClientConfig()
}
