package stores_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/kv/stores"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
	"github.com/furrowfs/furrow/internal/timing"
)

const (
	lease   = 500 * time.Millisecond
	forever = time.Hour
)

var errInjected = errors.New("made to fail")

// swap is one attempt at a commit, which a fault may make, put off or leave out.
type swap func(context.Context) (bool, error)

// fault takes the place of a backend's Swap.
type fault func(context.Context, swap) (bool, error)

// process is a site whose commits a test can interfere with.
type process struct {
	sharedkv.Backend
	t     *testing.T
	site  *sharedkv.Site
	fault atomic.Pointer[fault]
}

func newProcess(t *testing.T, url string) *process {
	p := &process{t: t, Backend: tc.Must(tc.Must(stores.Parse(url))(t).Backend(logOf(t)))(t)}
	p.site = tc.Must(sharedkv.Connect(t.Context(), p, logOf(t)))(t)
	t.Cleanup(func() { p.site.Close() })
	return p
}

func (p *process) Swap(ctx context.Context, h sharedkv.Host, from, to sharedkv.Head, changes []kv.Change) (bool, error) {
	attempt := func(ctx context.Context) (bool, error) { return p.Backend.Swap(ctx, h, from, to, changes) }
	if f := p.fault.Load(); f != nil && *f != nil {
		return (*f)(ctx, attempt)
	}
	return attempt(ctx)
}

func (p *process) inject(f fault) { p.fault.Store(&f) }

func cutOff(context.Context, swap) (bool, error) { return false, errInjected }

func (p *process) lead(lease, patience time.Duration) *sharedkv.Writer {
	p.t.Helper()
	w := tc.Must(p.site.Campaign(p.t.Context(), sharedkv.Candidate{Lease: lease, Patience: patience, Waiting: func(sharedkv.Holder) error { return nil }}))(p.t)
	p.t.Cleanup(func() { w.Close() })
	return w
}

func set(s kv.Store, key, value string) error {
	return s.Commit(context.Background(), []kv.Change{{Pair: kv.Pair{Key: []byte(key), Value: []byte(value)}}})
}

func holds(t *testing.T, r kv.Reader, key, want string) {
	t.Helper()
	if got, _, err := r.Get(t.Context(), []byte(key)); err != nil || string(got) != want {
		t.Fatalf("%s is %.40q, %v; want %.40q", key, got, err, want)
	}
}

func is(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func TestTheLease(t *testing.T) {
	t.Parallel()
	pg, etcd := teststore.StartPostgres(t, teststore.PostgresOptions{}), teststore.StartEtcd(t, teststore.EtcdOptions{})
	for kind, newStore := range map[stores.Kind]func() string{stores.Postgres: pg.NewStore, stores.Etcd: etcd.NewStore} {
		for name, test := range map[string]func(t *testing.T, first, second *process){
			"it passes on only after it has lapsed, and fences":  takeover,
			"a lapse is a pause if nobody takes over":            lapse,
			"a writer that is cut off gives up":                  givingUp,
			"lost answers and late attempts take effect once":    unknownOutcomes,
			"a commit that is not yet acknowledged is not shown": unacknowledged,
			"slow commits come to be waited for":                 slow,
			"one of two candidates wins":                         race,
		} {
			t.Run(fmt.Sprint(kind, "/", name), func(t *testing.T) {
				url := newStore()
				test(t, newProcess(t, url), newProcess(t, url))
			})
		}
	}
}

func takeover(t *testing.T, first, second *process) {
	old := first.lead(lease, forever)
	tc.Check(t, set(old, "k", "old"))
	first.inject(cutOff)
	late := make(chan error)
	go func() { late <- set(old, "k", "late") }()
	next := second.lead(forever, forever)
	if old.Holds() {
		t.Fatal("two hold the lease")
	}
	vouched := make(chan error)
	go func() { vouched <- old.Vouch(t.Context()) }()
	first.inject(nil)
	is(t, "the old writer's commit", <-late, sharedkv.ErrDeposed)
	is(t, "its answer", <-vouched, sharedkv.ErrDeposed)
	_, _, err := old.Get(t.Context(), []byte("k"))
	is(t, "its read", err, sharedkv.ErrDeposed)
	holds(t, next, "k", "old")
	// A lease of an hour passes on only because it is given up.
	tc.Check(t, errors.Join(old.Close(), next.Close()))
	if w := first.lead(lease, forever); !w.Loss.IsZero() {
		t.Error("a takeover was taken for a loss")
	}
}

func lapse(t *testing.T, first, _ *process) {
	w := first.lead(lease, forever)
	first.inject(cutOff)
	tc.Eventually(t, "the lease lapses", func() bool { return !w.Holds() })
	brief, cancel := context.WithTimeout(t.Context(), lease/5)
	defer cancel()
	if w.Vouch(brief) == nil && !w.Holds() {
		t.Fatal("it vouches without the lease")
	}
	first.inject(nil)
	tc.Check(t, errors.Join(w.Vouch(t.Context()), set(w, "k", "v")))
}

func givingUp(t *testing.T, first, _ *process) {
	w := first.lead(lease, 0)
	first.inject(cutOff)
	is(t, "a commit", set(w, "k", "v"), sharedkv.ErrOutOfTouch)
	tc.Check(t, w.Close())
	first.inject(nil)
	holds(t, first.lead(lease, forever), "k", "")
}

func unknownOutcomes(t *testing.T, first, _ *process) {
	var attempts atomic.Int64
	var mu sync.Mutex
	var late []swap
	first.inject(func(ctx context.Context, attempt swap) (bool, error) {
		switch attempts.Add(1) % 5 {
		case 0, 1: // it arrives, and its answer is lost
			_, _ = attempt(ctx)
		case 2: // it is still on its way
			mu.Lock()
			defer mu.Unlock()
			late = append(late, attempt)
		default:
			return attempt(ctx)
		}
		return false, errInjected
	})
	w := first.lead(forever, forever)
	for i := range 4 {
		tc.Check(t, set(w, "k", fmt.Sprint(i)))
		holds(t, w, "k", fmt.Sprint(i))
	}
	first.inject(nil)
	tc.Check(t, set(w, "k", "last"))
	for _, attempt := range late {
		if tc.Must(attempt(t.Context()))(t) {
			t.Error("an attempt took effect after a later commit")
		}
	}
	if holds(t, w, "k", "last"); len(late) == 0 {
		t.Error("no attempt was put off")
	}
}

func unacknowledged(t *testing.T, first, second *process) {
	w, done := first.lead(forever, forever), make(chan error)
	first.inject(func(ctx context.Context, attempt swap) (bool, error) {
		_, _ = attempt(ctx)
		return false, errInjected
	})
	go func() { done <- set(w, "k", "v") }()
	tc.Eventually(t, "the commit is in the database", func() bool {
		_, found, _ := second.site.Peek(t.Context(), []byte("k"))
		return found
	})
	brief, cancel := context.WithTimeout(t.Context(), lease/2)
	defer cancel()
	_, err := w.Scan(brief, nil, []byte("z"), 1)
	is(t, "a scan", err, context.DeadlineExceeded)
	first.inject(nil)
	tc.Check(t, <-done)
	holds(t, w, "k", "v")
}

func slow(t *testing.T, first, _ *process) {
	var attempts atomic.Int64
	w := first.lead(forever, forever)
	first.inject(func(ctx context.Context, attempt swap) (bool, error) {
		attempts.Add(1)
		swapped, err := attempt(ctx)
		return swapped, cmp.Or(err, timing.Sleep(ctx, timing.StoreAttempt*11/10))
	})
	tc.Eventually(t, "a commit takes one attempt", func() bool {
		tc.Check(t, set(w, "k", "v"))
		return attempts.Swap(0) == 1
	})
	first.inject(nil)
}

func race(t *testing.T, first, second *process) {
	var arrived, campaigns sync.WaitGroup
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	writers := make([]*sharedkv.Writer, 2)
	arrived.Add(2)
	for i, p := range []*process{first, second} {
		arrive := sync.OnceFunc(arrived.Done)
		p.inject(func(ctx context.Context, attempt swap) (bool, error) {
			arrive()
			arrived.Wait()
			return attempt(ctx)
		})
		campaigns.Go(func() {
			writers[i], _ = p.site.Campaign(ctx, sharedkv.Candidate{Lease: time.Minute, Waiting: func(sharedkv.Holder) error { return errInjected }})
			time.AfterFunc(lease, cancel)
		})
	}
	campaigns.Wait()
	if writers = slices.DeleteFunc(writers, func(w *sharedkv.Writer) bool { return w == nil }); len(writers) != 1 {
		t.Fatalf("%d have won", len(writers))
	}
	tc.Check(t, errors.Join(set(writers[0], "k", "v"), writers[0].Close()))
}
