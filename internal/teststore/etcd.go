package teststore

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// EtcdOptions adjusts StartEtcd.
type EtcdOptions struct {
	// Members is one, by default.
	Members int
	// Flags are further flags for each member.
	Flags []string
	// Password, if set, is required of the user furrow, and so is TLS with a client
	// certificate. That user may use the keys under furrow/ and no others.
	Password string
}

// Etcd is a cluster. A member that has been killed is started again with Launch.
type Etcd struct {
	Members   []*tc.Process
	Addresses []string
	// Certificate is set if a password is.
	Certificate Certificate
	// Client reaches all members.
	Client *clientv3.Client
	t      testing.TB
}

// StartEtcd returns once the members have a leader.
func StartEtcd(t testing.TB, o EtcdOptions) *Etcd {
	t.Helper()
	tc.NeedCommands(t, "etcd")
	e, dir, scheme := &Etcd{t: t}, tc.TempDir(t, true), "http://"
	var peers, cluster []string
	for i := range max(o.Members, 1) {
		e.Addresses, peers = append(e.Addresses, freeAddress(t)), append(peers, "http://"+freeAddress(t))
		cluster = append(cluster, fmt.Sprintf("m%d=%s", i, peers[i]))
	}
	config := clientv3.Config{Endpoints: e.Addresses, Logger: zap.NewNop()}
	if o.Password != "" {
		c := NewCertificate(t, dir, e.Addresses...)
		e.Certificate, scheme = c, "https://"
		o.Flags = append(o.Flags, "--cert-file", c.Cert, "--key-file", c.Key, "--trusted-ca-file", c.Cert, "--client-cert-auth", "--bcrypt-cost", "4")
		config.TLS = tc.Must(transport.TLSInfo{TrustedCAFile: c.Cert, CertFile: c.Cert, KeyFile: c.Key}.ClientConfig())(t)
	}
	if len(peers) == 1 {
		o.Flags = append(o.Flags, "--heartbeat-interval", "20", "--election-timeout", "100")
	}
	for i, address := range e.Addresses {
		name := fmt.Sprint("m", i)
		member := tc.NewProcess(t, slices.Concat([]string{
			"etcd", "--name", name, "--data-dir", filepath.Join(dir, name), "--initial-cluster", strings.Join(cluster, ","),
			"--listen-client-urls", scheme + address, "--advertise-client-urls", scheme + address,
			"--listen-peer-urls", peers[i], "--initial-advertise-peer-urls", peers[i], "--logger", "zap", "--log-level", "error",
		}, o.Flags)...)
		member.Prepare = func(cmd *exec.Cmd) { cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL }
		member.Launch()
		t.Cleanup(member.Kill)
		e.Members = append(e.Members, member)
	}
	e.Client = tc.Must(clientv3.New(config))(t)
	t.Cleanup(func() { e.Client.Close() })
	if e.Leader(); o.Password != "" {
		e.require(o.Password)
	}
	return e
}

func (e *Etcd) require(password string) {
	t, c, ctx := e.t, e.Client, context.Background()
	for _, name := range []string{"root", "furrow"} {
		tc.Must(c.UserAdd(ctx, name, password))(t)
		tc.Must(c.RoleAdd(ctx, name))(t)
		tc.Must(c.UserGrantRole(ctx, name, name))(t)
	}
	tc.Must(c.RoleGrantPermission(ctx, "furrow", "furrow/", clientv3.GetPrefixRangeEnd("furrow/"), clientv3.PermissionType(clientv3.PermReadWrite)))(t)
	tc.Must(c.AuthEnable(ctx))(t)
}

// Leader returns the member that leads, once one does.
func (e *Etcd) Leader() (leader *tc.Process) {
	e.t.Helper()
	tc.Eventually(e.t, "etcd has a leader", func() bool {
		for i, member := range e.Members {
			ctx, cancel := context.WithTimeout(context.Background(), time.Second/4)
			status, err := e.Client.Status(ctx, e.Addresses[i])
			if cancel(); err == nil && status.Leader == status.Header.MemberId {
				leader = member
			}
		}
		return leader != nil
	})
	return leader
}

// FillTo writes keys of no store until so many bytes are in use.
func (e *Etcd) FillTo(bytes int64) {
	e.t.Helper()
	ctx := context.Background()
	for tc.Must(e.Client.Status(ctx, e.Addresses[0]))(e.t).DbSizeInUse < bytes {
		puts := make([]clientv3.Op, 128)
		for i := range puts {
			puts[i] = clientv3.OpPut(rand.Text(), strings.Repeat("x", 800))
		}
		tc.Must(e.Client.Txn(ctx).Then(puts...).Commit())(e.t)
		tc.Must(e.Client.HashKV(ctx, e.Addresses[0], 0))(e.t) // has etcd write out its batch
	}
}

// NewStore returns the --store of an empty store, which names all members. It has
// no user and no password.
func (e *Etcd) NewStore() string {
	address := "etcd://" + strings.Join(e.Addresses, ",") + "/" + storeName()
	if c := e.Certificate; c.Cert != "" {
		address += "?" + url.Values{"cacert": {c.Cert}, "cert": {c.Cert}, "key": {c.Key}}.Encode()
	}
	return address
}
