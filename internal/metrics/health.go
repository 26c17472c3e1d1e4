package metrics

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
)

var errStarting = errors.New("starting")

// SetReady gives the endpoint the daemon's check, which must not wait for
// anything. Until then the daemon counts as starting.
func (e *Endpoint) SetReady(check func() error) {
	if e != nil {
		e.ready.Store(&check)
	}
}

func (e *Endpoint) unready() error {
	if check := e.ready.Load(); check != nil {
		return (*check)()
	}
	return errStarting
}

func (e *Endpoint) handleHealth() {
	e.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	e.mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := e.unready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	e.Add(func(_ context.Context, m Sink) error {
		m.Truth("ready", "1 while /readyz says that the daemon serves.", e.unready() == nil)
		return nil
	})
}

// Profile has the endpoint serve Go's profiles too. The command line is left
// out, as it may hold a password.
func (e *Endpoint) Profile() {
	e.mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	e.mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	e.mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
}
