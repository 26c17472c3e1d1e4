// Package pgkv keeps a shared store in two tables of a PostgreSQL database.
package pgkv

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
)

// The head's one row is found by its commit, newest first. While a view is open
// PostgreSQL keeps every version of it, and any other way would visit them all.
// The advisory lock's number is "furrow" in ASCII.
const (
	create = `
		SELECT pg_advisory_xact_lock(x'667572726f77'::bigint);
		CREATE TABLE IF NOT EXISTS furrow_records (key bytea PRIMARY KEY, value bytea NOT NULL) WITH (fillfactor = 90);
		CREATE TABLE IF NOT EXISTS furrow_head (commit bigint PRIMARY KEY, holder text NOT NULL) WITH (vacuum_truncate = false);
		INSERT INTO furrow_head SELECT 0, '' WHERE NOT EXISTS (SELECT FROM furrow_head)`
	// A read is one statement, and so of one instant. The head is its row with a commit.
	readHead = `(SELECT commit, NULL::bytea AS key, convert_to(holder, 'UTF8') AS value FROM furrow_head ORDER BY commit DESC LIMIT 1)`
	readKeys = readHead + ` UNION ALL SELECT NULL, key, value FROM furrow_records WHERE key = ANY ($1::bytea[])`
	scan     = `(SELECT NULL::bigint, key, value FROM furrow_records WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3)`
	// A commit is one statement too, so that a client that stops holds no lock.
	swap = `
		WITH swapped AS (UPDATE furrow_head SET commit = $3, holder = $4 WHERE commit = $1 AND holder = $2 RETURNING 1),
		deleted AS (DELETE FROM furrow_records WHERE key = ANY ($5::bytea[]) AND EXISTS (SELECT FROM swapped)),
		written AS (
			INSERT INTO furrow_records SELECT unnest($6::bytea[]), unnest($7::bytea[]) WHERE EXISTS (SELECT FROM swapped)
			ON CONFLICT (key) DO UPDATE SET value = excluded.value)
		SELECT FROM swapped`
	check = `
		SELECT split_part(current_setting('server_version'), ' ', 1),
			pg_total_relation_size('furrow_records') + pg_total_relation_size('furrow_head'),
			current_setting('fsync')::bool, current_setting('autovacuum')::bool,
			current_setting('synchronous_standby_names') = '' AND EXISTS (SELECT FROM pg_stat_replication)`
)

type backend struct {
	ring  *sharedkv.Ring
	pools []*pgxpool.Pool
	// timeline is the newest that any host has shown.
	timeline atomic.Uint64
	// viewing has a value for each open view.
	viewing chan struct{}
	views   sync.Map
}

func (b *backend) Ring() *sharedkv.Ring { return b.ring }

func (b *backend) Limit() kv.Size { return kv.Size{Changes: 8192, Bytes: 4 << 20} }

func (b *backend) Prepare(ctx context.Context, h sharedkv.Host) error {
	err := b.on(ctx, h, func(conn *pgx.Conn) (err error) {
		var exists bool
		if err = conn.QueryRow(ctx, `SELECT to_regclass('furrow_head') IS NOT NULL`).Scan(&exists); err == nil && !exists {
			_, err = conn.Exec(ctx, create)
		}
		if err == nil {
			_, _, err = read(ctx, conn, readKeys, [][]byte{})
		}
		return err
	})
	if refused(err) {
		return sharedkv.Final(err)
	}
	return err
}

// orEmpty keeps pgx from sending NULL.
func orEmpty(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}

func read(ctx context.Context, conn *pgx.Conn, query string, args ...any) (head sharedkv.Head, pairs []kv.Pair, err error) {
	var commit *uint64
	var pair kv.Pair
	rows, _ := conn.Query(ctx, query, args...) // the rows have its error
	_, err = pgx.ForEachRow(rows, []any{&commit, &pair.Key, &pair.Value}, func() error {
		if commit != nil {
			head = sharedkv.Head{Commit: *commit, Holder: string(pair.Value)}
		} else {
			pairs = append(pairs, pair)
		}
		return nil
	})
	return head, pairs, err
}

func (b *backend) Get(ctx context.Context, h sharedkv.Host, keys [][]byte) (head sharedkv.Head, pairs []kv.Pair, err error) {
	err = b.on(ctx, h, func(conn *pgx.Conn) error {
		head, pairs, err = read(ctx, conn, readKeys, keys)
		return err
	})
	return head, pairs, err
}

func (b *backend) Scan(ctx context.Context, h sharedkv.Host, from, to []byte, limit int) (head sharedkv.Head, pairs []kv.Pair, err error) {
	err = b.on(ctx, h, func(conn *pgx.Conn) error {
		head, pairs, err = read(ctx, conn, readHead+" UNION ALL "+scan+" ORDER BY key", orEmpty(from), to, limit)
		return err
	})
	return head, pairs, err
}

func (b *backend) Swap(ctx context.Context, h sharedkv.Host, from, to sharedkv.Head, changes []kv.Change) (swapped bool, err error) {
	var deleted, keys, values [][]byte
	for _, c := range changes {
		if c.Delete {
			deleted = append(deleted, orEmpty(c.Key))
		} else {
			keys, values = append(keys, orEmpty(c.Key)), append(values, orEmpty(c.Value))
		}
	}
	err = b.on(ctx, h, func(conn *pgx.Conn) error {
		notes := conn.PgConn().CustomData()
		delete(notes, doubtKey)
		tag, err := conn.Exec(ctx, swap, from.Commit, from.Holder, to.Commit, to.Holder, deleted, keys, values)
		if err == nil && notes[doubtKey] != nil {
			return errors.New("the wait for the synchronous standby was cancelled")
		}
		swapped = err == nil && tag.RowsAffected() == 1
		return err
	})
	return swapped, err
}

func (b *backend) Tend(ctx context.Context, h sharedkv.Host) (health sharedkv.Health, err error) {
	var syncs, vacuums, asynchronous bool
	err = b.on(ctx, h, func(conn *pgx.Conn) error {
		return conn.QueryRow(ctx, check).Scan(&health.Engine, &health.Bytes, &syncs, &vacuums, &asynchronous)
	})
	health.Engine = "PostgreSQL " + health.Engine
	if !syncs {
		health.Warnings = append(health.Warnings, "PostgreSQL runs with fsync off: a power loss can destroy the metadata")
	}
	if !vacuums {
		health.Warnings = append(health.Warnings, "PostgreSQL runs with autovacuum off: the tables will grow without end")
	}
	if asynchronous {
		health.Warnings = append(health.Warnings, "no standby of PostgreSQL is synchronous: promoting one can lose acknowledged changes; set synchronous_standby_names")
	}
	return health, err
}

func (b *backend) Close() {
	for v := range b.views.Range {
		v.(*view).Close()
	}
	for _, pool := range b.pools {
		pool.Close()
	}
}
