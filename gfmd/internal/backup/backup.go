// Package backup makes dumps of gfmd's store, for administrators and by the clock,
// and loads them into empty stores.
package backup

import (
	"context"
	"errors"
	"time"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/dump"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/pb"
)

// Viewer is a store, or the transactions over one.
type Viewer interface {
	View(context.Context) (kv.View, error)
}

// Dump is the store as of one instant. It is not safe for concurrent use.
type Dump struct {
	*dump.Source
	view kv.View
}

// Begin returns a dump, for the caller to close. It is what a crash would leave: every
// change that was acknowledged, and each of the others whole or not at all.
func Begin(ctx context.Context, store Viewer) (*Dump, error) {
	header := &pb.DumpHeader{Taken: time.Now().UnixNano()}
	view, err := store.View(ctx)
	if err != nil {
		return nil, err
	}
	if header.Cluster, err = clusterOf(ctx, view); err != nil {
		return nil, errors.Join(err, view.Close())
	}
	return &Dump{dump.NewSource(view, header), view}, nil
}

func clusterOf(ctx context.Context, store kv.Reader) ([]byte, error) {
	_, loading, err := store.Get(ctx, []byte(record.LoadingKey))
	if err != nil {
		return nil, err
	}
	if loading {
		return nil, record.ErrHalfLoaded
	}
	value, found, err := store.Get(ctx, []byte(record.ClusterKey))
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, errors.New("the metadata store is empty")
	}
	cluster := new(pb.ClusterRecord)
	err = txn.Decode(record.ClusterKey, value, cluster)
	return cluster.Id, err
}

// Close lets the store forget the instant.
func (d *Dump) Close() error { return d.view.Close() }
