package client_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

func TestFS(t *testing.T) {
	eachTransport(t, func(t *testing.T, _ *tc.Cluster, c *client.Client) {
		ctx, files := t.Context(), []string{"empty", "a/one", "a/b/twö words"}
		tc.Check(t, errors.Join(c.MkdirAll(ctx, "a/b/c", 0o755), c.Symlink(ctx, "a/one", "link")))
		for i, name := range files {
			tc.Check(t, c.WriteFile(ctx, name, tc.Bytes(1, 50*i), 0o644))
		}
		tc.Check(t, fstest.TestFS(c.FS(ctx), append(files, "link", "a/b/c")...))
	})
}

func TestAttributesReachAnotherClient(t *testing.T) {
	ctx, cluster := t.Context(), start(t)
	c, atime, mtime, mode := cluster.Client(nil), time.Unix(-5, 1), time.Unix(4e9, 123456789), 0o750|fs.ModeSetuid|fs.ModeSticky
	tc.Check(t, errors.Join(c.WriteFile(ctx, "f", []byte("data"), 0o600), c.Link(ctx, "f", "g"), c.Symlink(ctx, "/f", "l"),
		c.Truncate(ctx, "l", 9), c.Chmod(ctx, "l", mode), c.Chtimes(ctx, "f", atime, time.Time{}), c.Chtimes(ctx, "f", time.Time{}, mtime),
		c.Setxattr(ctx, "f", "user.a", []byte("\x00\xff")), c.Setxattr(ctx, "f", "user.b", nil), c.Removexattr(ctx, "f", "user.b")))

	c = cluster.Client(nil)
	info := tc.Must(c.Stat(ctx, "/g"))(t)
	st := info.Sys().(*syscall.Stat_t)
	if info.Name() != "g" || info.Size() != 9 || info.Mode() != mode || !info.ModTime().Equal(mtime) || !time.Unix(st.Atim.Unix()).Equal(atime) || st.Nlink != 2 {
		t.Errorf("got %v, %+v", info, st)
	}
	tc.Same(t, "the attribute", tc.Must(c.Getxattr(ctx, "g", "user.a"))(t), []byte("\x00\xff"))
	is(t, "a removed attribute", errOf(c.Getxattr(ctx, "g", "user.b")), syscall.ENODATA)
	if names := tc.Must(c.Listxattr(ctx, "g"))(t); !slices.Equal(names, []string{"user.a"}) {
		t.Errorf("the attributes are %q", names)
	}
	if s := tc.Must(c.Space(ctx, "g"))(t); s.FreeBytes <= 0 || s.FreeBytes > s.TotalBytes || s.TotalFiles != 0 {
		t.Errorf("the space is %+v", s)
	}
}

func TestLargeDirectoryIsListedAndRemoved(t *testing.T) {
	const count = 1100 // more than a page
	ctx, c := t.Context(), start(t).Client(nil)
	tc.Check(t, errors.Join(c.MkdirAll(ctx, "d/sub/deep", 0o755), c.MkdirAll(ctx, "kept/inner", 0o755)))
	var making errgroup.Group
	for i := range count - 1 {
		making.Go(func() error { return c.Symlink(ctx, "/kept", fmt.Sprint("d/", i)) })
	}
	tc.Check(t, making.Wait())
	dir := open(t, c, "d", os.O_RDONLY)
	for _, want := range []int{1050, count - 1050} {
		if got := tc.Must(dir.ReadDir(1050))(t); len(got) != want {
			t.Errorf("a part of %d entries, want %d", len(got), want)
		}
	}
	is(t, "the end", errOf(dir.ReadDir(1)), io.EOF)
	tc.Must(dir.Seek(0, io.SeekStart))(t)
	if got := tc.Must(dir.ReadDir(0))(t); len(got) != count {
		t.Errorf("%d entries after rewinding", len(got))
	}
	is(t, "removing the top", c.RemoveAll(ctx, "/"), syscall.EINVAL)
	tc.Check(t, errors.Join(c.RemoveAll(ctx, "d/"), c.RemoveAll(ctx, "d/gone"), c.RemoveAll(ctx, "")))
	if left := listing(t, c.FS(ctx), "."); len(left) != 3 {
		t.Errorf("left: %q", left)
	}
}

func TestUserCredentialIsHeldToItsUID(t *testing.T) {
	ctx, cluster, uid := t.Context(), start(t), uint32(os.Geteuid()+1000)
	admin := cluster.Client(nil)
	tc.Check(t, errors.Join(admin.WriteFile(ctx, "secret", []byte("x"), 0o600), admin.Mkdir(ctx, "shared", 0o777), admin.Chmod(ctx, "shared", 0o777), admin.Chmod(ctx, "/", 0o755)))
	access, path := cluster.Meta.Cluster(), filepath.Join(t.TempDir(), "user.toml")
	access.Credential = cluster.Meta.Issue(&pb.Claims{Id: 99, Role: pb.Role_ROLE_USER, Uid: uid, Gid: uid, Groups: []uint32{77}})
	tc.Check(t, access.Save(path))

	user := tc.Dial(t, path, nil)
	tc.Check(t, errors.Join(user.WriteFile(ctx, "shared/mine", []byte("y"), 0o600), user.Chown(ctx, "shared/mine", -1, 77)))
	if st := tc.Must(admin.Stat(ctx, "shared/mine"))(t).Sys().(*syscall.Stat_t); st.Uid != uid || st.Gid != 77 {
		t.Errorf("the file belongs to %d:%d", st.Uid, st.Gid)
	}
	e := tc.Must(engine.Dial(ctx, access, engine.Options{}))(t)
	defer func() { tc.Check(t, e.Close(ctx)) }()
	for what, err := range map[string]error{
		"read": errOf(user.ReadFile(ctx, "secret")), "chmod": user.Chmod(ctx, "secret", 0o666), "remove": user.Remove(ctx, "secret"),
		"truncate": user.Truncate(ctx, "secret", 0), "mkdir": user.Mkdir(ctx, "new", 0o755), "give away": user.Lchown(ctx, "shared/mine", 0, -1),
		"drain":     errOf(engine.Call(ctx, e, rpc.Drain, &pb.StepRequest{Server: tc.Name(0)})),
		"fsck":      errOf(engine.Call(ctx, e, rpc.Fsck, &pb.StepRequest{})),
		"rebalance": errOf(engine.Call(ctx, e, rpc.Rebalance, &pb.StepRequest{})),
		"quota":     errOf(engine.CallAs(ctx, e, engine.Caller{}, rpc.Quota, &pb.QuotaRequest{Header: new(pb.Header), Ino: 1, Files: new(int64(5))})),
		"policy":    errOf(engine.CallAs(ctx, e, engine.Caller{}, rpc.Policy, &pb.PolicyRequest{Header: new(pb.Header), Ino: 1, Replicas: new(uint32(2))})),
	} {
		is(t, what, err, fs.ErrPermission)
	}
}
