package pgkv

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/timing"
)

// Keys of a connection's CustomData.
const (
	timelineKey = "timeline"
	// doubtKey is set when a commit stopped waiting for the standby.
	doubtKey = "doubt"
)

// session overrides whatever of the server's settings could lose a commit, end a
// view, or make a plan from a table that was nearly empty. The keepalives free
// what a client held when its host died.
const session = `
	SET default_transaction_isolation = 'read committed';
	SET idle_in_transaction_session_timeout = 0;
	SET client_min_messages = warning;
	SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
	SET plan_cache_mode = force_generic_plan;
	SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 1; SET tcp_keepalives_count = 5;
	SELECT set_config(name, CASE name WHEN 'synchronous_commit' THEN 'on' ELSE '0' END, false) FROM pg_settings
	WHERE name = 'transaction_timeout' OR name = 'synchronous_commit' AND setting IN ('off', 'local')`

// Config says how to reach a database.
type Config struct {
	// URL is as for libpq, with any number of hosts, and without secrets.
	URL string
	// Password, if set, overrides $PGPASSWORD and ~/.pgpass. KeyPassword is that of sslkey.
	Password, KeyPassword string
}

// New returns a backend that has yet to connect.
func New(c Config, log *slog.Logger) (sharedkv.Backend, error) {
	var options pgx.ParseConfigOptions
	options.GetSSLPassword = func(context.Context) string { return c.KeyPassword }
	parsed, err := pgx.ParseConfigWithOptions(c.URL, options)
	if err != nil {
		return nil, err
	}
	if c.Password != "" {
		parsed.Password = c.Password
	}
	if parsed.RuntimeParams["application_name"] == "" {
		parsed.RuntimeParams["application_name"] = "furrow"
	}
	parsed.RuntimeParams["client_encoding"] = "UTF8"
	parsed.ValidateConnect, parsed.ConnectTimeout = nil, cmp.Or(parsed.ConnectTimeout, timing.Stall)
	parsed.OnNotice = func(conn *pgconn.PgConn, n *pgconn.Notice) {
		if n.Routine == "SyncRepWaitForLSN" {
			conn.CustomData()[doubtKey] = true
		}
	}
	b := &backend{viewing: make(chan struct{}, maxViews)}
	names, configs := byHost(parsed)
	for _, config := range configs {
		pool, err := b.newPool(config)
		if err != nil {
			b.Close()
			return nil, err
		}
		b.pools = append(b.pools, pool)
	}
	b.ring = sharedkv.NewRing(names, log)
	return b, nil
}

// byHost splits a configuration. Left to itself, pgx would try the hosts in order
// for every connection, and wait each time for one that is down.
func byHost(all *pgx.ConnConfig) (names []string, configs []*pgx.ConnConfig) {
	first := &pgconn.FallbackConfig{Host: all.Host, Port: all.Port, TLSConfig: all.TLSConfig}
	for _, way := range append([]*pgconn.FallbackConfig{first}, all.Fallbacks...) {
		name := net.JoinHostPort(way.Host, strconv.Itoa(int(way.Port)))
		if i := slices.Index(names, name); i >= 0 {
			configs[i].Fallbacks = append(configs[i].Fallbacks, way)
			continue
		}
		one := all.Copy()
		one.Host, one.Port, one.TLSConfig, one.Fallbacks = way.Host, way.Port, way.TLSConfig, nil
		names, configs = append(names, name), append(configs, one)
	}
	return names, configs
}

func (b *backend) newPool(c *pgx.ConnConfig) (*pgxpool.Pool, error) {
	config, err := pgxpool.ParseConfig("")
	if err != nil {
		return nil, err
	}
	config.ConnConfig, config.MaxConns, config.AfterConnect = c, sharedkv.Calls+maxViews, b.admit
	config.PrepareConn = func(_ context.Context, conn *pgx.Conn) (bool, error) {
		return conn.PgConn().CustomData()[timelineKey] == b.timeline.Load(), nil
	}
	return pgxpool.NewWithConfig(context.Background(), config)
}

// admit accepts a connection to the primary. A promotion starts a new timeline,
// which tells a former primary that has been started again from the real one.
func (b *backend) admit(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, timing.Stall)
	defer cancel()
	var segment *string
	err := conn.QueryRow(ctx, `SELECT CASE WHEN NOT pg_is_in_recovery() THEN pg_walfile_name(pg_current_wal_lsn()) END`, pgx.QueryExecModeExec).Scan(&segment)
	if err != nil {
		return err
	}
	if segment == nil {
		return errors.New("it is a standby")
	}
	timeline, err := strconv.ParseUint((*segment)[:min(8, len(*segment))], 16, 32)
	if err != nil {
		return err
	}
	for newest := b.timeline.Load(); timeline != newest; newest = b.timeline.Load() {
		if timeline < newest {
			return fmt.Errorf("it is a former primary: its timeline is %d, and %d has been seen", timeline, newest)
		}
		b.timeline.CompareAndSwap(newest, timeline)
	}
	conn.PgConn().CustomData()[timelineKey] = timeline
	_, err = conn.Exec(ctx, session)
	return err
}

// on runs work on a connection. If that breaks, the host's others probably have.
func (b *backend) on(ctx context.Context, h sharedkv.Host, work func(*pgx.Conn) error) error {
	conn, err := b.pools[h].Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	if err = work(conn.Conn()); conn.Conn().IsClosed() && !errors.Is(ctx.Err(), context.Canceled) {
		b.pools[h].Reset()
	}
	return err
}

// refused reports whether a server has turned down who we are, or we who it is.
func refused(err error) bool {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		// Authorisation; no such database; no such schema; privileges.
		return slices.Contains([]string{"28", "3D", "3F", "42"}, e.Code[:min(2, len(e.Code))])
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted
}
