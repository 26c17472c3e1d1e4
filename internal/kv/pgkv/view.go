package pgkv

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/furrowfs/furrow/internal/kv"
	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/timing"
)

// maxViews bounds the connections that views hold.
const maxViews = 16

// view is a transaction on a connection of its own. It cannot outlive that, and
// so fails for good when the primary changes.
type view struct {
	backend *backend

	mu sync.Mutex
	// conn is nil once the view is closed.
	conn *pgxpool.Conn
}

func (b *backend) View(ctx context.Context, h sharedkv.Host) (head sharedkv.Head, _ sharedkv.Snapshot, err error) {
	select {
	case b.viewing <- struct{}{}:
	default:
		return head, nil, sharedkv.Final(fmt.Errorf("%d views of the store are open already, for dumps and cloud runs", maxViews))
	}
	v := &view{backend: b}
	if v.conn, err = b.pools[h].Acquire(ctx); err != nil {
		<-b.viewing
		return head, nil, err
	}
	b.views.Store(v, nil)
	if _, err = v.conn.Exec(ctx, `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`); err == nil {
		head, _, err = read(ctx, v.conn.Conn(), readHead)
	}
	if err != nil {
		v.Close()
		return head, nil, err
	}
	return head, v, nil
}

func (v *view) Scan(ctx context.Context, from, to []byte, limit int) ([]kv.Pair, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.conn == nil {
		return nil, errors.New("the view is closed")
	}
	_, pairs, err := read(ctx, v.conn.Conn(), scan, orEmpty(from), to, limit)
	if err != nil {
		return nil, fmt.Errorf("the view of the store was lost with its connection to PostgreSQL: %w", err)
	}
	return pairs, nil
}

func (v *view) Close() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.conn == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), timing.StoreAttempt)
	defer cancel()
	_, _ = v.conn.Exec(ctx, `ROLLBACK`) // the pool drops a connection that is still in a transaction
	v.conn.Release()
	v.conn = nil
	v.backend.views.Delete(v)
	<-v.backend.viewing
}
