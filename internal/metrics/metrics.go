// Package metrics serves a daemon's measures to Prometheus. Nothing is counted
// here: a Source reads its own counters when it is asked, so a daemon that
// nobody scrapes pays nothing.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

const (
	namespace = "furrow_"
	// patience bounds one scrape, and the reading of its request.
	patience   = 10 * time.Second
	maxScrapes = 4
)

// Source reports its measures as they are now.
type Source func(context.Context, Sink) error

// Sink takes measures. Their names get the prefix furrow_.
type Sink struct {
	out            chan<- prometheus.Metric
	labels, values []string
}

// With returns a sink whose measures have one more label. A value that is not
// plain text is given in Go's quoted form.
func (s Sink) With(label, value string) Sink {
	if quoted := strconv.QuoteToGraphic(value); quoted[1:len(quoted)-1] != value {
		value = quoted
	}
	return Sink{s.out, append(slices.Clone(s.labels), label), append(slices.Clone(s.values), value)}
}

func (s Sink) describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(namespace+name, help, s.labels, nil)
}

// Gauge reports a value that may rise and fall.
func (s Sink) Gauge(name, help string, value float64) {
	s.out <- prometheus.MustNewConstMetric(s.describe(name, help), prometheus.GaugeValue, value, s.values...)
}

// Counter reports a value that only rises.
func (s Sink) Counter(name, help string, value float64) {
	s.out <- prometheus.MustNewConstMetric(s.describe(name, help), prometheus.CounterValue, value, s.values...)
}

// Summary reports how many observations there have been, and their sum.
func (s Sink) Summary(name, help string, count uint64, sum float64) {
	s.out <- prometheus.MustNewConstSummary(s.describe(name, help), count, sum, nil, s.values...)
}

// Endpoint serves metrics and health checks over HTTP, to anyone who can reach it. A nil one does nothing.
type Endpoint struct {
	listener net.Listener
	server   *http.Server
	mux      *http.ServeMux
	ready    atomic.Pointer[func() error]

	mu      sync.Mutex
	sources []Source
}

// Listen serves at HOST:PORT; without a host, on loopback. For an empty address it returns nil.
func Listen(address string) (*Endpoint, error) {
	if address == "" {
		return nil, nil
	}
	if strings.HasPrefix(address, ":") {
		address = "127.0.0.1" + address
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics: %w", err)
	}
	e, registry := &Endpoint{listener: listener, mux: http.NewServeMux()}, prometheus.NewRegistry()
	registry.MustRegister(collector{e}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// When a source fails, as with its store, the rest are needed most.
	e.mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		MaxRequestsInFlight: maxScrapes, ErrorHandling: promhttp.ContinueOnError, Registry: registry,
	}))
	e.handleHealth()
	e.server = &http.Server{Handler: e.mux, ReadTimeout: patience, WriteTimeout: 2 * patience, IdleTimeout: 10 * patience, MaxHeaderBytes: 16 << 10}
	e.server.ConnState = new(connections).changed
	go func() { _ = e.server.Serve(listener) }() // it ends with Close
	return e, nil
}

// Add has the endpoint ask one more source.
func (e *Endpoint) Add(source Source) {
	if e != nil {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.sources = append(e.sources, source)
	}
}

// URL returns where the measures are.
func (e *Endpoint) URL() string { return fmt.Sprintf("http://%v/metrics", e.listener.Addr()) }

// Close stops serving. Once it has returned, no source is asked any more.
func (e *Endpoint) Close() error {
	if e == nil {
		return nil
	}
	err := e.server.Close()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sources = nil; errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

type collector struct{ *Endpoint }

// Describe says nothing, as measures come and go with what they are of.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, source := range c.sources {
		if err := source(ctx, Sink{out: out}); err != nil {
			out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		}
	}
}
