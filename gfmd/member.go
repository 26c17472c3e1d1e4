package gfmd

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/gfmd/internal/txn"
	"github.com/furrowfs/furrow/internal/disk"
	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/metrics"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/timing"
)

// Member is one of the gfmd that share a store. It stands by until it gets the
// store's lease, runs a Server for as long as it keeps that, and stands by again.
// Nothing passes from one Server to the next, so to clients and gfsd a takeover
// is a restart at another address.
type Member struct {
	config   Config
	store    stores.Address
	lock     io.Closer
	listener *net.TCPListener
	site     *sharedkv.Site
	roster   *roster

	stop context.CancelFunc
	// ready is closed when it first serves or stands by, and done, after err is
	// set, when it does neither any more.
	ready, done chan struct{}
	announce    func()
	err         error

	// served is when a gfmd was last known to serve from the store as it then was.
	served time.Time

	// mu is held shared to use server, which is nil in a standby.
	mu     sync.RWMutex
	server *Server
}

// Join returns once the member serves or stands by. On an empty store it founds a cluster.
func Join(ctx context.Context, c Config, store stores.Address) (_ *Member, err error) {
	m := &Member{config: c, store: store, ready: make(chan struct{}), done: make(chan struct{})}
	m.announce = sync.OnceFunc(func() { close(m.ready) })
	if m.lock, err = disk.Lock(c.Dir); err != nil {
		return nil, err
	}
	l, err := c.listen()
	if err != nil {
		return nil, errors.Join(err, m.lock.Close())
	}
	m.listener, m.roster = l.(*net.TCPListener), newRoster(c, c.address(l))
	if m.site, err = store.Connect(ctx, c.Log); err != nil {
		return nil, errors.Join(err, l.Close(), m.lock.Close())
	}
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	m.stop = stop
	go func() {
		defer close(m.done)
		if err := m.run(running); running.Err() == nil {
			m.err = err
		}
	}()
	select {
	case <-m.ready:
		return m, nil
	case <-m.done:
	case <-ctx.Done():
	}
	return nil, errors.Join(ctx.Err(), m.Close())
}

func (m *Member) run(ctx context.Context) error {
	for ctx.Err() == nil {
		w, err := m.standBy(ctx)
		if err == nil {
			err = m.lead(ctx, w)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lead serves until the tenure ends. It fails only for what would stop any gfmd.
func (m *Member) lead(ctx context.Context, w *sharedkv.Writer) error {
	defer w.Close()
	c := m.config
	if err := m.disown(ctx, w); err != nil {
		c.Log.Warn("could not take over", "error", err)
		return nil
	}
	c.Store, c.term = w, &term{Writer: w, roster: m.roster, store: m.store, listener: m.turn()}
	s, err := Start(ctx, c)
	if err != nil {
		if errors.Is(w.Err(), sharedkv.ErrClosed) {
			return err
		}
		c.Log.Warn("could not take over", "error", err)
		return nil
	}
	m.served = time.Now()
	c.Log.Info("active", "store", m.store)
	if err := m.roster.setCluster(s.cluster); err != nil {
		return errors.Join(err, s.Close())
	}
	m.setServer(s)
	m.announce()
	select {
	case <-w.Done():
		c.Log.Warn("no longer active", "cause", w.Err())
	case <-s.Done():
		c.Log.Warn("no longer active", "cause", s.db.Err())
	case <-ctx.Done():
	}
	m.setServer(nil)
	_ = s.Close() // its error is that of a commit, whose caller asks the next gfmd
	return nil
}

// disown empties the history of a store that has lost commits, as a load does. All
// who have heard of a run then treat the store as an older one: what they know lags
// by a second or so, and may not show the loss.
func (m *Member) disown(ctx context.Context, w *sharedkv.Writer) error {
	for w.Loss.After(m.served) {
		page, err := w.Scan(ctx, []byte(record.Runs), []byte(record.End(record.Runs)), kv.MaxChanges)
		if err != nil || len(page) == 0 {
			return err
		}
		changes := make([]kv.Change, len(page))
		for i, pair := range page {
			changes[i] = kv.Change{Pair: kv.Pair{Key: pair.Key}, Delete: true}
		}
		if err := w.Commit(ctx, changes); err != nil {
			return err
		}
	}
	return nil
}

func (m *Member) setServer(s *Server) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.server = s
}

// peekCluster returns nil while the store has no cluster. A standby that could not
// take over says so now, and not when it is needed.
func (m *Member) peekCluster(ctx context.Context) (*pb.ClusterRecord, error) {
	format, cluster := new(pb.FormatRecord), new(pb.ClusterRecord)
	if found, err := m.peek(ctx, record.FormatKey, format); !found {
		return nil, err
	}
	if err := record.CheckFormat(format); err != nil {
		return nil, err
	}
	if found, err := m.peek(ctx, record.ClusterKey, cluster); !found {
		return nil, err
	}
	return cluster, nil
}

func (m *Member) peek(ctx context.Context, key record.Key, into proto.Message) (found bool, err error) {
	value, found, err := m.site.Peek(ctx, []byte(key))
	if err == nil && found {
		err = txn.Decode(key, value, into)
	}
	return found && err == nil, err
}

// turn is one server's use of the member's listener. Between two turns,
// connections wait in the kernel.
type turn struct {
	*net.TCPListener
	closing sync.Once
}

func (m *Member) turn() net.Listener {
	_ = m.listener.SetDeadline(time.Time{}) // it is open
	return &turn{TCPListener: m.listener}
}

func (t *turn) Accept() (net.Conn, error) {
	conn, err := t.TCPListener.Accept()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, net.ErrClosed
	}
	return conn, err
}

func (t *turn) Close() (err error) {
	t.closing.Do(func() { err = t.SetDeadline(time.Unix(1, 0)) })
	return err
}

// Active reports whether the member serves.
func (m *Member) Active() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.server != nil
}

// Metrics is a metrics.Source.
func (m *Member) Metrics(ctx context.Context, sink metrics.Sink) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.server == nil {
		reportActive(sink, false)
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timing.Poll)
	defer cancel()
	return m.server.Metrics(ctx, sink)
}

// Addr returns the address that the member listens on.
func (m *Member) Addr() net.Addr { return m.listener.Addr() }

// Done is closed when the member can neither serve nor stand by; Close then says why.
func (m *Member) Done() <-chan struct{} { return m.done }

// Close stops the member. If it is active, another takes over at once.
func (m *Member) Close() error {
	m.stop()
	<-m.done
	return errors.Join(m.err, m.listener.Close(), m.site.Close(), m.lock.Close())
}
