package gfsd_test

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/sums"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

func inodeOf(t *testing.T, cl *client.Client, name string) uint64 {
	return Must(cl.Stat(t.Context(), name))(t).Sys().(*syscall.Stat_t).Ino
}

func TestAUserGetsNoMoreThanAKernelWouldAllow(t *testing.T) {
	NeedRoot(t)
	c, ctx := Start(t, Options{}), t.Context()
	cl, user := c.Client(nil), dialBare(t, c, pb.Role_ROLE_USER)
	Check(t, cl.Mkdir(ctx, "private", 0o700))
	for name, mode := range map[string]fs.FileMode{"private/f": 0o644, "drop": 0o622, "program": 0o777 | fs.ModeSetuid} {
		Check(t, errors.Join(cl.WriteFile(ctx, name, []byte("data"), 0o600), cl.Chmod(ctx, name, mode)))
	}
	hidden := inodeOf(t, cl, "private/f")
	_, opening := user.try(&pb.OpenRequest{Ino: hidden, Read: true})
	if _, asking := rpc.GetAttr.Call(ctx, user.conn, &pb.InodeRequest{Ino: hidden}); !errors.Is(opening, syscall.EACCES) || !errors.Is(asking, syscall.EACCES) {
		t.Errorf("a file by number, under a closed directory: got %v and %v", opening, asking)
	}
	if l := Must(user.try(&pb.OpenRequest{Ino: inodeOf(t, cl, "drop"), Write: true}))(t); user.read(l, make([]byte, 4)) == nil {
		t.Error("a file that may only be written was read")
	}
	Must(user.try(&pb.OpenRequest{Ino: inodeOf(t, cl, "program"), Write: true}))(t)
	if mode := Must(cl.Stat(ctx, "program"))(t).Mode(); mode != 0o777 {
		t.Errorf("with a write grant out, the mode is %v", mode)
	}
}

func TestAReaderJoinsAWriteOnlyOpen(t *testing.T) {
	cl := Start(t, Options{}).Client(nil)
	f := Must(cl.OpenFile(t.Context(), "f", os.O_WRONLY|os.O_CREATE, 0o644))(t)
	Must(f.Write([]byte("data")))(t)
	Same(t, "the file", Must(cl.ReadFile(t.Context(), "f"))(t), []byte("data"))
	Check(t, f.Close())
}

func TestARepeatedTruncateCutsOnce(t *testing.T) {
	c, ctx := Start(t, Options{}), t.Context()
	cl, b := c.Client(nil), dialBare(t, c, pb.Role_ROLE_HOST)
	Check(t, cl.WriteFile(ctx, "log", []byte("old"), 0o644))
	q := &pb.SetAttrRequest{Header: &pb.Header{Sequence: 1}, Ino: inodeOf(t, cl, "log"), Size: new(int64(0))}
	Must(rpc.SetAttr.Call(ctx, b.conn, q))(t)
	f := Must(cl.OpenFile(ctx, "log", os.O_WRONLY|os.O_APPEND, 0))(t)
	Must(f.Write([]byte("new")))(t)
	Check(t, f.Sync())
	Must(rpc.SetAttr.Call(ctx, b.conn, q))(t)
	Check(t, f.Close())
	Same(t, "the file", Must(cl.ReadFile(ctx, "log"))(t), []byte("new"))
	if q.Size = new(int64(1)); !errors.Is(errorOf(rpc.SetAttr.Call(ctx, b.conn, q)), syscall.EINVAL) {
		t.Error("another change under the same number was answered")
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestAfterARestartSizesWaitForAppenders(t *testing.T) {
	c, ctx := Start(t, Options{Meta: func(m *gfmd.Config) { m.Timers.ClientLease = time.Hour }}), t.Context()
	appender := dialBare(t, c, pb.Role_ROLE_HOST)
	appender.open("log", true)
	ino := Must(rpc.AcquireToken.Call(ctx, appender.conn, &pb.TokenRequest{Handle: appender.calls}))(t).Attr.Ino
	c.StopMeta()
	c.StartMeta()
	q := &pb.SetAttrRequest{Header: &pb.Header{Sequence: 1}, Ino: ino, Size: new(int64(0))}
	if err := errorOf(rpc.SetAttr.Call(ctx, dialBare(t, c, pb.Role_ROLE_HOST).conn, q)); fault.KindOf(err) != fault.Again {
		t.Errorf("a truncate before the appender has reported: got %v", err)
	}
	Check(t, c.Client(nil).WriteFile(ctx, "new", []byte("a new file need not wait"), 0o644))
}

func TestAReaderCannotClaimTheToken(t *testing.T) {
	c, ctx := Start(t, Options{}), t.Context()
	b := dialBare(t, c, pb.Role_ROLE_HOST)
	Check(t, c.Client(nil).WriteFile(ctx, "log", nil, 0o644))
	lease := Must(rpc.Attach.Call(ctx, b.conn, &pb.AttachRequest{}))(t).Lease
	opened := Must(rpc.Open.Call(ctx, b.conn, &pb.OpenRequest{Handle: 1, Dir: uint64(id.Root), Name: []byte("log"), Read: true}))(t)
	for _, claim := range []*pb.Holding{
		{Ino: opened.Attr.Ino, Token: true, Opens: []*pb.Holding_Open{{Handle: 1, Read: true, Ticket: opened.Ticket}}},
		{Ino: opened.Attr.Ino, Opens: []*pb.Holding_Open{{Handle: 1, Read: true, Write: true, Ticket: opened.Ticket}}},
	} {
		if lost := Must(rpc.Attach.Call(ctx, b.conn, &pb.AttachRequest{Lease: lease, Holdings: []*pb.Holding{claim}}))(t).Lost; len(lost) != 1 {
			t.Errorf("%v was granted", claim)
		}
	}
}

// A mount on a storage host may well use that host's credential.
func TestAHoleReachesEveryReplicaWhateverTheClientsRole(t *testing.T) {
	c := Start(t, Options{Servers: 2})
	c.SetPolicy("/", &pb.PolicyRequest{Replicas: new(uint32(2))})
	b, data := dialBare(t, c, pb.Role_ROLE_SERVER), Bytes(1, 8192)
	l := b.open("f", true)
	Check(t, b.write(l, l.Grant, 0, data, sums.Compute(data, 0)))
	Must(rpc.Punch.Over(t.Context(), b.links.To(l.Replicas[0]), &pb.PunchRequest{Length: 4096}, rpc.Data{Grant: rpc.NewGrant(l.Grant)}))(t)
	clear(data[:4096])
	for _, server := range c.Admin().Status().Servers {
		got := make([]byte, len(data))
		Check(t, b.read(&pb.Layout{Replicas: []*pb.Peer{server.Peer}, Grant: l.Grant}, got))
		Same(t, "the copy on "+server.Peer.Name, got, data)
	}
}

// A success would be taken to mean that a check was passed.
func TestUnknownWorkIsRefused(t *testing.T) {
	c := Start(t, Options{})
	b := dialBare(t, c, pb.Role_ROLE_SERVER)
	link := b.links.To(c.Admin().Status().Servers[0].Peer)
	_, transfer := rpc.Transfer.Over(t.Context(), link, &pb.TransferRequest{Job: 1, Bucket: &pb.Bucket{Name: "bucket", Endpoint: "http://" + c.Meta.Addr().String()}}, rpc.Data{})
	if _, step := rpc.Snapshot.Over(t.Context(), link, &pb.SnapshotRequest{Step: 99}, rpc.Data{}); !errors.Is(transfer, syscall.ENOSYS) || !errors.Is(step, syscall.ENOSYS) {
		t.Errorf("got %v and %v", transfer, step)
	}
}
