package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/dump"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// ErrNotEmpty is for a store that holds anything but the remains of a load.
var ErrNotEmpty = errors.New("the metadata store is not empty; load into a new directory or database")

func set(key record.Key, value []byte) kv.Change {
	return kv.Change{Pair: kv.Pair{Key: []byte(key), Value: value}}
}

func unset(key record.Key) kv.Change { return kv.Change{Pair: kv.Pair{Key: []byte(key)}, Delete: true} }

// Load fills an empty store, of which the caller is the writer. From its first commit to
// its last the store has record.LoadingKey, with which no gfmd starts and the next load
// empties it. The cluster's keys come with the last, once the dump is known to be whole.
func Load(ctx context.Context, store kv.Store, from *dump.Reader) error {
	if err := prepare(ctx, store); err != nil {
		return err
	}
	l := &loader{batch: batch{store: store}}
	err := l.fill(ctx, from)
	if err == nil {
		loaded := pb.Marshal(&pb.MarkRecord{Since: time.Now().UnixNano()})
		// If this fails it may yet have taken effect, and then the store is whole.
		return store.Commit(ctx, []kv.Change{set(record.FormatKey, l.format), set(record.ClusterKey, l.cluster), set(record.LoadedKey, loaded), unset(record.LoadingKey)})
	}
	if wipe(ctx, store) == nil {
		_ = store.Commit(ctx, []kv.Change{unset(record.LoadingKey)}) // otherwise the next load sees to it
	}
	return err
}

func prepare(ctx context.Context, store kv.Store) error {
	_, loading, err := store.Get(ctx, []byte(record.LoadingKey))
	if err != nil {
		return err
	}
	if loading {
		return wipe(ctx, store)
	}
	switch first, err := store.Scan(ctx, nil, []byte(dump.End), 1); {
	case err != nil:
		return err
	case len(first) > 0:
		return ErrNotEmpty
	}
	return store.Commit(ctx, []kv.Change{set(record.LoadingKey, nil)})
}

// wipe deletes all but record.LoadingKey.
func wipe(ctx context.Context, store kv.Store) error {
	const pageSize = 512
	b := &batch{store: store}
	for from := record.Key(""); ctx.Err() == nil; {
		page, err := store.Scan(ctx, []byte(from), []byte(dump.End), pageSize)
		for i := 0; err == nil && i < len(page); i++ {
			if key := record.Key(page[i].Key); key != record.LoadingKey {
				err = b.add(ctx, unset(key))
			}
		}
		if err != nil {
			return err
		}
		if len(page) == 0 {
			return b.flush(ctx)
		}
		from = record.After(page[len(page)-1].Key)
	}
	return ctx.Err()
}

// batch gathers changes into commits that are as large as the store allows.
type batch struct {
	store   kv.Store
	changes []kv.Change
	size    kv.Size
}

func (b *batch) add(ctx context.Context, c kv.Change) (err error) {
	if !b.size.Plus(c).Within(b.store.Limit()) {
		err = b.flush(ctx)
	}
	b.changes, b.size = append(b.changes, c), b.size.Plus(c)
	return err
}

func (b *batch) flush(ctx context.Context) error {
	changes := b.changes
	if b.changes, b.size = nil, (kv.Size{}); len(changes) == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	return b.store.Commit(ctx, changes)
}

type loader struct {
	batch
	// These records are held back.
	format, cluster []byte
}

func (l *loader) fill(ctx context.Context, from *dump.Reader) error {
	for {
		pairs, err := from.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a failure
			break
		}
		// Once etcd is at its quota, it refuses even the wipe.
		if err == nil && l.store.Full() {
			return errors.New("the metadata store is too small for the dump; give it more space, or raise its quota")
		}
		for i := 0; err == nil && i < len(pairs); i++ {
			err = l.take(ctx, pairs[i])
		}
		if err != nil {
			return err
		}
	}
	if len(l.format) == 0 || len(l.cluster) == 0 {
		return errors.New("the dump holds no cluster")
	}
	return l.flush(ctx)
}

// take leaves out the history, so that every gfsd and client finds the store to be
// older than it is itself, and with that what was kept for those clients. Each
// gfsd is thus going to set its chunks aside.
func (l *loader) take(ctx context.Context, pair kv.Pair) error {
	switch key := record.Key(pair.Key); {
	case key[:1] == record.Runs, key[:1] == record.Leases, key[:1] == record.AllResults:
		return nil
	case key[:1] == record.Servers:
		server := new(pb.ServerRecord)
		if err := record.Parse(pair, server); err != nil {
			return err
		}
		server.Aside = true
		pair.Value = pb.Marshal(server)
	case key == record.LoadingKey:
		return record.ErrHalfLoaded
	case key == record.ClusterKey:
		l.cluster = pair.Value
		return nil
	case key == record.FormatKey:
		format := new(pb.FormatRecord)
		err := txn.Decode(key, pair.Value, format)
		if l.format = pair.Value; err == nil && format.Version != record.Format {
			err = fmt.Errorf("the dump's records have format version %d; this build reads version %d", format.Version, record.Format)
		}
		return err
	}
	return l.add(ctx, kv.Change{Pair: pair})
}
