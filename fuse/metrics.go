package fuse

import (
	"context"
	"errors"

	"github.com/furrowfs/furrow/internal/metrics"
)

// Metrics is a metrics.Source.
func (m *Mount) Metrics(_ context.Context, sink metrics.Sink) error {
	sink = sink.With("mount", m.dir)
	sink.Calls("mount", m.fs.device.Calls())
	links := m.fs.engine.Links()
	sink.Links("mount", links.Groups(), links.Pinned())
	for transport, bytes := range links.MovedBy() {
		sink.With("transport", string(transport)).Counter("mount_payload_bytes_total", "File data moved to and from the gfsd.", float64(bytes))
	}
	return nil
}

// Ready says why calls on the mount would wait, if they would.
func (m *Mount) Ready() error {
	if !m.fs.engine.Connected() {
		return errors.New("the mount is out of touch with gfmd")
	}
	return nil
}
