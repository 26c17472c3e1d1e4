package sharedkv

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/furrowfs/furrow/internal/timing"
)

// roundPause comes after each host has failed once.
const roundPause = 100 * time.Millisecond

// Host is an index into a backend's hosts.
type Host int

// Ring is the hosts of a database. All calls go to one, until that fails.
type Ring struct {
	names   []string
	log     *slog.Logger
	current atomic.Int64
	// slow is the latest success that took a good part of its limit.
	slow atomic.Pointer[success]
	// troubled is set from a warning until the next success.
	troubled atomic.Bool
	warnings rate.Sometimes
}

type success struct {
	took time.Duration
	at   time.Time
}

// firstLimit is how long a first attempt may take. It follows a store that is slow,
// or each of its commits would be cut short, and then have to be resolved.
func (r *Ring) firstLimit() time.Duration {
	if s := r.slow.Load(); s != nil && time.Since(s.at) < timing.Stall {
		return min(2*s.took, timing.Stall)
	}
	return timing.StoreAttempt
}

// NewRing returns a ring that starts with the first host.
func NewRing(names []string, log *slog.Logger) *Ring {
	return &Ring{names: names, log: log, warnings: rate.Sometimes{Interval: timing.Stall}}
}

// Current returns the name of the host in use.
func (r *Ring) Current() string { return r.names[r.current.Load()] }

type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// Final marks an error that neither time nor another host will cure.
func Final(err error) error { return finalError{err} }

// Try calls attempt on one host after another, until it succeeds, fails with a
// Final error, or ctx ends.
func (r *Ring) Try(ctx context.Context, attempt func(context.Context, Host) error) error {
	var causes []string
	limit := r.firstLimit()
	for tries := 1; ctx.Err() == nil; tries++ {
		host, began := r.current.Load(), time.Now()
		bounded, cancel := context.WithTimeout(ctx, limit)
		err := attempt(bounded, Host(host))
		late := bounded.Err() != nil
		if cancel(); err == nil {
			if took := time.Since(began); took > max(timing.StoreAttempt/2, r.firstLimit()/3) {
				r.slow.Store(&success{took, time.Now()})
			}
			if r.troubled.Load() && r.troubled.Swap(false) {
				r.log.Info("the metadata store answers again", "host", r.names[host])
			}
			return nil
		}
		if _, final := errors.AsType[finalError](err); final {
			return fmt.Errorf("%s: %w", r.names[host], err)
		}
		if ctx.Err() != nil {
			break
		}
		if late {
			err, limit = fmt.Errorf("no answer within %v", limit), min(2*limit, timing.Stall)
		}
		if causes == nil {
			causes = make([]string, len(r.names))
		}
		causes[host] = fmt.Sprintf("; %s: %s", r.names[host], strings.Join(strings.Fields(err.Error()), " "))
		r.current.CompareAndSwap(host, (host+1)%int64(len(r.names)))
		if tries%len(r.names) == 0 {
			r.warnings.Do(func() {
				r.troubled.Store(true)
				r.log.Warn("waiting for the metadata store", "error", strings.Join(causes, "")[2:])
			})
			_ = timing.Sleep(ctx, roundPause)
		}
	}
	return fmt.Errorf("%w%s", context.Cause(ctx), strings.Join(causes, ""))
}
