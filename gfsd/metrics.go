package gfsd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/furrowfs/furrow/internal/metrics"
)

// Metrics is a metrics.Source.
func (s *Server) Metrics(_ context.Context, m metrics.Sink) error {
	m = m.With("gfsd", s.name)
	a, space := s.rpc.Activity(), s.store.Space()
	m.Calls("gfsd", a.Calls)
	m.Links("gfsd", s.peers.Groups(), a.PinnedBytes+s.peers.Pinned())
	for _, p := range a.Payloads {
		const name, help = "gfsd_payload_bytes_total", "The data of the calls that were answered."
		m := m.With("transport", p.Transport)
		m.With("direction", "received").Counter(name, help, float64(p.Received))
		m.With("direction", "sent").Counter(name, help, float64(p.Sent))
	}
	m.Gauge("gfsd_connections", "Connections from clients and servers.", float64(a.Connections))
	m.Gauge("gfsd_size_bytes", "The space for chunks.", float64(space.Total))
	m.Gauge("gfsd_free_bytes", "What is free of it.", float64(space.Free))
	count, bytes, delayed := s.store.Snapshots()
	m.Gauge("gfsd_snapshots", "Snapshots that exist.", float64(count))
	m.Gauge("gfsd_snapshot_bytes", "The space that they take.", float64(bytes))
	m.Counter("gfsd_delayed_writes_total", "Writes that had to copy old blocks for a snapshot first.", float64(delayed))
	m.Counter("gfsd_bucket_sent_bytes_total", "Bytes of file data sent to buckets.", float64(s.transfers.sent.Load()))
	m.Counter("gfsd_bucket_received_bytes_total", "Bytes of file data recalled or read back from buckets.", float64(s.transfers.received.Load()))
	p := s.prefetchStatus()
	m.Counter("gfsd_prefetch_opens_total", "Opens for reading that near clients reported.", float64(p.Opens))
	m.Counter("gfsd_prefetch_hits_total", "Those that found a prefetched copy.", float64(p.Hits))
	m.Counter("gfsd_prefetch_fetched_bytes_total", "Bytes that were prefetched.", float64(p.FetchedBytes))
	m.Counter("gfsd_prefetch_useful_bytes_total", "Those that were read.", float64(p.UsefulBytes))
	m.Counter("gfsd_prefetch_wasted_bytes_total", "Those that were dropped unread.", float64(p.WastedBytes))
	m.Gauge("gfsd_prefetch_pool_bytes", "The space that cached copies take.", float64(p.PoolBytes))
	m.Gauge("gfsd_prefetch_rules", "The rules in the rule base.", float64(p.Rules))
	return nil
}

// Ready says why the server does not serve, if it does not. One that was drained has nothing to serve.
func (s *Server) Ready() error {
	s.gate.mu.RLock()
	defer s.gate.mu.RUnlock()
	if s.ctx.Err() == nil && time.Now().After(s.gate.leaseUntil) {
		return fmt.Errorf("gfsd %q has no lease from gfmd", s.name)
	}
	return nil
}

// Ready is that of all the servers.
func (d *Disks) Ready() (err error) {
	for _, s := range d.Servers {
		err = errors.Join(err, s.Ready())
	}
	return err
}
