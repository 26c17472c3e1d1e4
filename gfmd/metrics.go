package gfmd

import (
	"context"
	"time"

	"github.com/furrowfs/furrow/internal/metrics"
)

func reportActive(m metrics.Sink, active bool) {
	m.Truth("gfmd_active", "1 for the gfmd that serves, and 0 for a standby.", active)
}

// Metrics is a metrics.Source.
func (s *Server) Metrics(ctx context.Context, m metrics.Sink) error {
	reportActive(m, true)
	a := s.rpc.Activity()
	m.Calls("gfmd", a.Calls)
	m.Gauge("gfmd_connections", "Connections from clients and servers.", float64(a.Connections))
	m.Truth("gfmd_store_full", "1 while the store has no room for new files.", s.diskFull.Load())
	m.Gauge("cluster_clients", "Clients that hold a lease.", float64(s.leases.Count()))
	total, free := s.fleet.Space()
	m.Gauge("cluster_size_bytes", "The space of the gfsd that are up.", float64(total))
	m.Gauge("cluster_free_bytes", "What is free of it.", float64(free))
	for _, server := range s.fleet.All() {
		m.With("gfsd", server.Name).Truth("cluster_gfsd_up", "1 for a gfsd that holds a lease, and that gfmd reaches.", server.Up)
	}
	if h := s.keeper.Health(); h != nil {
		m.Gauge("cluster_chunks", "All chunks, at the latest survey.", float64(h.Chunks))
		m.Gauge("cluster_chunks_under_replicated", "Those with fewer copies than their policy asks for.", float64(h.UnderReplicated))
		m.Gauge("cluster_chunks_unavailable", "Those with no copy on a gfsd that is up.", float64(h.Unavailable))
		m.Gauge("cluster_chunks_damaged", "Those with no intact copy within reach.", float64(h.Damaged))
		m.Gauge("cluster_survey_timestamp_seconds", "When that survey ended.", time.Duration(h.Checked).Seconds())
	}
	return s.clouds.Metrics(ctx, m)
}

// Ready says why the server cannot serve, if it cannot.
func (s *Server) Ready() error { return s.db.Err() }
