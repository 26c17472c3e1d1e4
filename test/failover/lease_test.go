package failover

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
	"github.com/furrowfs/furrow/internal/timing"
	"github.com/furrowfs/furrow/rpc"
)

// brief is a lease that tests need not wait long for. With patient, a gfmd that
// is slow to renew it keeps its state all the same.
const brief = time.Second

var patient = []string{"--meta-lease", brief.String(), "--server-lease", "5m", "--client-lease", "5m"}

// attach returns a connection that stays with one gfmd, and repeats no call.
func attach(c *cluster, to *tc.Process) (conn *rpc.Conn) {
	access := tc.Must(config.Load(c.ConfigFile))(c.t)
	tc.Eventually(c.t, "a client has attached", func() bool {
		var err error
		who := rpc.Identity{Credential: access.Credential, Client: id.Random[id.Client]()}
		conn, err = rpc.DialMeta(c.t.Context(), []string{addressOf(to)}, access.CA, who, timing.Deadline)
		return err == nil
	})
	c.t.Cleanup(conn.Close)
	tc.Must(rpc.Attach.Call(c.t.Context(), conn, new(pb.AttachRequest)))(c.t)
	return conn
}

func lookUp(ctx context.Context, conn *rpc.Conn, name string) error {
	_, err := rpc.Lookup.Call(ctx, conn, &pb.LookupRequest{Dir: uint64(id.Root), Names: [][]byte{[]byte(name)}})
	return err
}

func TestWithoutItsLeaseGfmdAnswersNothing(t *testing.T) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Synchronous})
	c := spawn(t, pg.NewStore(), tc.Flags{Meta: patient})
	c.Run("mkdir", "/cached")
	conn := attach(c, c.Meta)
	tc.Check(t, lookUp(t.Context(), conn, "cached"))

	pg.Primary.Pause()
	time.Sleep(brief)
	answers := make(chan error, 2)
	go func() { answers <- lookUp(t.Context(), conn, "cached") }()
	go func() {
		_, err := rpc.Renew.Call(t.Context(), conn, new(pb.Empty))
		answers <- err
	}()
	select {
	case err := <-answers:
		t.Fatalf("a call was answered: %v", err)
	case <-time.After(timing.Poll + brief):
	}
	// The store's own failover is only a pause, even from a primary that hangs.
	pg.Standby.Promote()
	tc.Check(t, errors.Join(<-answers, <-answers))
	if pg.Primary.Kill(); strings.Contains(c.Meta.Output(), "no longer active") {
		t.Error("gfmd has started afresh")
	}
}

func TestAResumedLeaderNeitherAnswersNorChanges(t *testing.T) {
	t.Parallel()
	c := spawn(t, teststore.StartEtcd(t, teststore.EtcdOptions{}).NewStore(), tc.Flags{Meta: patient})
	c.Run("mkdir", "/cached")
	conn := attach(c, c.Meta)
	tc.Check(t, lookUp(t.Context(), conn, "cached"))
	c.Meta.Signal(syscall.SIGSTOP)
	next := c.addStandby()
	c.ConfigFile = filepath.Join(c.Dir, "gfmd1", config.FileName)
	c.Run("mv", "/cached", "/moved")

	answers := make(chan error)
	go func() { answers <- lookUp(t.Context(), conn, "cached") }()
	go func() {
		_, err := rpc.Make.Call(t.Context(), conn, &pb.MakeRequest{Header: &pb.Header{Sequence: 1}, Dir: uint64(id.Root), Name: []byte("late"), Mode: syscall.S_IFDIR})
		answers <- err
	}()
	time.Sleep(brief / 4)
	c.Meta.Signal(syscall.SIGCONT)
	for range 2 {
		if err := <-answers; fault.KindOf(err) != fault.Unreachable {
			t.Errorf("the old leader's answer is %v", err)
		}
	}
	c.settle()
	// Once it is active again, it has forgotten what it knew.
	next.Stop()
	if got := strings.Fields(c.Run("ls", "/")); len(got) != 1 || !strings.HasPrefix(got[0], "moved") || c.active() != c.Meta {
		t.Errorf("the top directory holds %q", got)
	}
	c.warns("gfmd at " + addressOf(next) + " is down")
}

// relay passes connections on to an address, until they are cut.
func relay(t *testing.T, to string) (address string, cut func()) {
	l := tc.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	ctx, cut := context.WithCancel(t.Context())
	context.AfterFunc(ctx, func() { l.Close() })
	pass := func(from, to net.Conn) {
		defer context.AfterFunc(ctx, func() { from.Close() })()
		_, _ = io.Copy(to, from) // either end notices
		to.Close()
	}
	go func() {
		for in, err := l.Accept(); err == nil; in, err = l.Accept() {
			if out, err := net.Dial("tcp", to); err == nil {
				go pass(in, out)
				go pass(out, in)
			}
		}
	}()
	return l.Addr().String(), cut
}

func TestClientsLeaveAGfmdThatIsCutOffFromTheStore(t *testing.T) {
	t.Parallel()
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{})
	store := etcd.NewStore()
	through, cut := relay(t, etcd.Addresses[0])
	c := spawn(t, strings.Replace(store, etcd.Addresses[0], through, 1), tc.Flags{Meta: append(slices.Clone(patient), "--meta-lease", "5s")})
	c.flags = append(c.flags, "--store", store)
	c.addStandby()
	cl := tc.Dial(t, c.ConfigFile, nil)
	spreadNews()
	cut()
	tc.Check(t, cl.WriteFile(t.Context(), "file", []byte("data"), 0o644))
	if strings.Contains(c.Meta.Output(), "no longer active") {
		t.Error("the client waited for the old gfmd to give up")
	}
	c.Meta.Kill()
}

func TestLostCommitsAreNotCarriedOnFrom(t *testing.T) {
	t.Parallel()
	t.Run("by the active gfmd", func(t *testing.T) { loseCommits(t, false) })
	t.Run("by a standby", func(t *testing.T) { loseCommits(t, true) })
}

func loseCommits(t *testing.T, withGfmd bool) {
	t.Parallel()
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Standby: teststore.Asynchronous})
	c := spawn(t, pg.NewStore(), tc.Flags{})
	survivor := c.Meta
	if withGfmd {
		survivor = c.addStandby()
		spreadNews()
	}
	ahead := tc.Dial(t, c.ConfigFile, nil)
	kept, lost := tc.Bytes(1, 10000), tc.Bytes(2, 10000)
	tc.Check(t, ahead.WriteFile(t.Context(), "kept", kept, 0o644))
	c.Admin().Settled("kept", 1)
	c.warns("no standby of PostgreSQL is synchronous")
	tc.Eventually(t, "the standby has caught up", func() bool {
		return pg.Primary.Exec("SELECT FROM pg_stat_replication WHERE flush_lsn >= pg_current_wal_flush_lsn()") == 1
	})
	pg.Standby.Kill()
	tc.Check(t, ahead.WriteFile(t.Context(), "lost", lost, 0o644))
	if withGfmd {
		time.Sleep(timing.Poll) // the standby sees some more commits
		c.Meta.Kill()
	}
	pg.Primary.Kill()
	pg.Standby.Start()
	pg.Standby.Promote()
	tc.Eventually(t, "gfmd notices", func() bool { return strings.Contains(survivor.Output(), "has lost acknowledged commits, as when") })
	c.warns("has lost acknowledged changes")
	if _, stderr, status := c.Try("stat", "/lost"); status != 1 || !strings.Contains(stderr, "no such file") {
		t.Errorf("a file that the store lacks: status %d, %s", status, stderr)
	}
	if err := ahead.Mkdir(t.Context(), "more", 0o755); !errors.Is(err, syscall.ESTALE) {
		t.Errorf("a client whose cache is ahead: %v", err)
	}
	c.warns("set aside")
	c.Run("fsck", "--repair")
	tc.Same(t, "the file that the store has", []byte(c.Run("cat", "/kept")), kept)
	tc.Same(t, "the other", []byte(c.Run("cat", "/lost+found/"+strings.TrimSpace(c.Run("ls", "/lost+found")))), lost)
}
