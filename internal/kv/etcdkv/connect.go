package etcdkv

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/big"
	"regexp"
	"strings"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/timing"
)

// Config says how to reach an etcd cluster.
type Config struct {
	// Members are HOST:PORT.
	Members []string
	// Name tells this store from others in the same etcd.
	Name           string
	User, Password string
	// TLS is nil for plain connections.
	TLS *tls.Config
}

var goodName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,64}$`)

// New returns a backend that has yet to connect.
func New(c Config, log *slog.Logger) (sharedkv.Backend, error) {
	if !goodName.MatchString(c.Name) {
		return nil, errors.New("the name after the hosts must be up to 64 letters, digits, dots, dashes and underscores")
	}
	if (c.User == "") != (c.Password == "") {
		return nil, errors.New("etcd needs a user and a password, or neither")
	}
	b := &backend{
		config: c, ring: sharedkv.NewRing(c.Members, log), members: make([]member, len(c.Members)),
		head: root + c.Name + "/head", records: root + c.Name + "/r",
	}
	b.strides, _ = lru.New[string, *big.Int](maxStrides) // the size is above zero
	for i := range b.members {
		b.members[i].connecting = semaphore.NewWeighted(1)
	}
	b.history.views = map[*view]int64{}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	return b, nil
}

// member has a client to itself. One for all would take turns among them, and
// keep coming back to a member that hangs.
type member struct {
	// connecting is held for as long as one attempt lasts.
	connecting *semaphore.Weighted
	client     atomic.Pointer[clientv3.Client]
}

// forget has the next call connect and log in afresh. A member that has restarted
// can hang on an old token, in place of refusing it.
func (m *member) forget(c *clientv3.Client) {
	if m.client.CompareAndSwap(c, nil) {
		c.Close()
	}
}

func (b *backend) url(h sharedkv.Host) string {
	if b.config.TLS != nil {
		return "https://" + b.config.Members[h]
	}
	return "http://" + b.config.Members[h]
}

func (b *backend) client(ctx context.Context, h sharedkv.Host) (c *clientv3.Client, err error) {
	m := &b.members[h]
	if err := m.connecting.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer m.connecting.Release(1)
	if c = m.client.Load(); c == nil {
		c, err = b.connect(ctx, h)
		m.client.Store(c)
	}
	return c, err
}

func (b *backend) connect(ctx context.Context, h sharedkv.Host) (*clientv3.Client, error) {
	pauses := backoff.DefaultConfig
	pauses.BaseDelay, pauses.MaxDelay = timing.StoreAttempt/10, timing.StoreAttempt
	config := clientv3.Config{
		Endpoints: []string{b.url(h)}, TLS: b.config.TLS, Logger: zap.NewNop(),
		DialKeepAliveTime: timing.Stall, DialKeepAliveTimeout: timing.Silence,
		// The second attempt is for a token that has expired.
		MaxUnaryRetries: 2,
		DialOptions: []grpc.DialOption{
			grpc.WithNoProxy(), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: pauses, MinConnectTimeout: timing.Silence}),
		},
	}
	c, err := clientv3.New(config)
	if err != nil || b.config.User == "" {
		return c, err
	}
	// Logging in waits for a member that cannot be reached, and does not say why.
	_, err = etcdserverpb.NewMaintenanceClient(c.ActiveConnection()).Status(ctx, new(etcdserverpb.StatusRequest))
	if c.Close(); status.Code(err) == codes.Unavailable || ctx.Err() != nil {
		return nil, cmp.Or(err, ctx.Err())
	}
	// The login has no context but the client's own, which ends with the attempt only if that ends first.
	life, abandon := context.WithCancel(context.Background())
	stop := context.AfterFunc(ctx, abandon)
	config.Context, config.Username, config.Password = life, b.config.User, b.config.Password
	if c, err = clientv3.New(config); !stop() && err == nil {
		c.Close()
		return nil, ctx.Err()
	}
	return c, err
}

// txn fails at once on a member that is down or has no leader, where the client's
// own KV would wait for it.
func (b *backend) txn(ctx context.Context, h sharedkv.Host, when []clientv3.Cmp, then ...clientv3.Op) (*clientv3.TxnResponse, error) {
	c, err := b.client(ctx, h)
	if err != nil {
		return nil, err
	}
	impatient := clientv3.NewKVFromKVClient(etcdserverpb.NewKVClient(c.ActiveConnection()), nil)
	reply, err := impatient.Txn(clientv3.WithRequireLeader(ctx)).If(when...).Then(then...).Commit()
	if status.Code(err) == codes.Unavailable || errors.Is(err, rpctypes.ErrInvalidAuthToken) || err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		b.members[h].forget(c)
	}
	if errors.Is(err, rpctypes.ErrNoSpace) {
		err = fmt.Errorf("%w; raise --quota-backend-bytes or run etcdctl defrag, and then etcdctl alarm disarm", err)
	}
	return reply, err
}

// refused reports whether a member has turned down who we are, or we who it is.
// Of a failed handshake gRPC keeps only the text.
func refused(err error) bool {
	return errors.Is(err, rpctypes.ErrAuthFailed) || errors.Is(err, rpctypes.ErrPermissionDenied) || errors.Is(err, rpctypes.ErrUserEmpty) ||
		err != nil && strings.Contains(err.Error(), "x509: ")
}

func (b *backend) Close() {
	b.cancel()
	b.compacting.Wait()
	for i := range b.members {
		if c := b.members[i].client.Load(); c != nil {
			c.Close()
		}
	}
}
