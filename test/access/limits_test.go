package access

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/rpc"
)

// furnish makes a tree that is open to all, so that only credentials stand in the way.
func (c cluster) furnish() *client.Client {
	t, admin := c.t, Dial(c.t, c.ConfigFile, nil)
	for _, dir := range []string{"/other", "/projects", "/projects/a", "/projects/a/empty", "/projects/b"} {
		Check(t, admin.MkdirAll(t.Context(), dir, 0o777))
		Check(t, admin.Chmod(t.Context(), dir, 0o777))
		Check(t, admin.WriteFile(t.Context(), strings.TrimSuffix(dir, "/empty")+"/f", []byte("data"), 0o666))
	}
	return admin
}

// changes tries every kind of change on a directory and the file f in it.
func changes(t *testing.T, c *client.Client, dir string) map[string]error {
	ctx, f := t.Context(), dir+"/f"
	return map[string]error{
		"create": c.WriteFile(ctx, dir+"/new", nil, 0o644), "mkdir": c.Mkdir(ctx, dir+"/d", 0o755), "symlink": c.Symlink(ctx, "f", dir+"/s"),
		"chmod": c.Chmod(ctx, dir, 0o700), "chown": c.Chown(ctx, dir, -1, os.Getegid()), "times": c.Chtimes(ctx, dir, time.Now(), time.Now()),
		"write": errorOf(c.OpenFile(ctx, f, os.O_WRONLY, 0)), "empty": errorOf(c.OpenFile(ctx, f, os.O_RDONLY|os.O_TRUNC, 0)), "truncate": c.Truncate(ctx, f, 0),
		"link": c.Link(ctx, f, dir+"/l"), "rename": c.Rename(ctx, f, dir+"/g"), "remove": c.Remove(ctx, f),
	}
}

func TestReadOnly(t *testing.T) {
	c := spawn(t, Flags{})
	c.furnish()
	before := c.Run("ls", "--json", "/projects/a")
	for _, holder := range []cluster{c.issue("host", "h", "--read-only"), c.issue("user", "u", "--read-only", "--ids", fmt.Sprint(os.Geteuid(), ":", os.Getegid()))} {
		for what, err := range changes(t, Dial(t, holder.ConfigFile, nil), "/projects/a") {
			is(t, what, err, syscall.EROFS)
		}
		holder.refuses("read-only", "policy", "set", "/projects", "replicas=2")
		dir := holder.Mount().Dir
		Same(t, "the file", Must(os.ReadFile(dir+"/projects/a/f"))(t), []byte("data"))
		is(t, "access", unix.Access(dir+"/projects/a/f", unix.W_OK), syscall.EROFS)
	}
	Same(t, "the directory", []byte(c.Run("ls", "--json", "/projects/a")), []byte(before))
}

func TestRootSquash(t *testing.T) {
	NeedRoot(t)
	c := spawn(t, Flags{})
	admin, ctx := c.furnish(), t.Context()
	Check(t, admin.WriteFile(ctx, "/other/roots", []byte("secret"), 0o660))
	Check(t, admin.Chmod(ctx, "/other/f", os.ModeSetuid|0o777))
	dir := c.issue("host", "h", "--root-squash").Mount().Dir
	is(t, "read", errorOf(os.ReadFile(dir+"/other/roots")), syscall.EACCES)
	is(t, "chmod", os.Chmod(dir+"/other/roots", 0o666), syscall.EPERM)
	is(t, "create", os.WriteFile(dir+"/new", nil, 0o644), syscall.EACCES)
	is(t, "mknod", unix.Mknod(dir+"/other/null", unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))), syscall.EPERM)
	Check(t, os.WriteFile(dir+"/other/mine", nil, 0o644))
	is(t, "chown", os.Chown(dir+"/other/mine", 0, 0), syscall.EPERM)
	f := Must(os.OpenFile(dir+"/other/f", os.O_WRONLY, 0))(t)
	Must(f.WriteString("evil"))(t)
	Check(t, f.Close())
	// Others are who they are, and a bit that is set after the writing stays.
	user := exec.Command("sh", "-ec", "exec 3>theirs; echo data >&3; chmod 4755 theirs; exec 3>&-")
	user.Dir, user.SysProcAttr = dir+"/other", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1000, Gid: 1000}}
	Check(t, user.Run())
	for name, want := range map[string]string{"mine": `"uid":65534,"gid":65534`, "f": `"mode":"0777"`, "theirs": `"mode":"4755","uid":1000`} {
		if got := c.Run("stat", "--json", "/other/"+name); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestSubtree(t *testing.T) {
	c := spawn(t, Flags{})
	admin, ctx := c.furnish(), t.Context()
	holder := c.issue("host", "h", "--subtree", "/projects/a")
	dir := holder.Mount().Dir
	script := exec.Command("sh", "-ec", `cd projects/a; mkdir d; echo x >d/x; ln d/x y; mv y z; ln -s ../../other/f out; ! cat out 2>/dev/null
		exec 3<>gone; rm gone; echo x >&3; chmod 600 /dev/fd/3; cd ../..; find . | sort | xargs`)
	script.Dir = dir
	if out, err := script.CombinedOutput(); err != nil || string(out) != ". ./projects ./projects/a ./projects/a/d ./projects/a/d/x ./projects/a/empty ./projects/a/f ./projects/a/out ./projects/a/z\n" {
		t.Errorf("%v: %s", err, out)
	}
	inside := Dial(t, holder.ConfigFile, nil)
	for what, err := range changes(t, inside, "/projects") {
		if !os.IsPermission(err) && !os.IsNotExist(err) {
			t.Errorf("%s above the subtree: %v", what, err)
		}
	}
	is(t, "a hidden name", inside.Mkdir(ctx, "/projects/b", 0o755), syscall.EACCES)
	is(t, "dots", errorOf(inside.Stat(ctx, "/projects/a/../b")), syscall.ENOENT)
	is(t, "move out", inside.Rename(ctx, "/projects/a/f", "/projects/f"), syscall.EACCES)
	is(t, "move the top", inside.Rename(ctx, "/projects/a", "/projects/c"), syscall.EACCES)

	// Nor do numbers lead out, to a file with a name or to one that somebody else has open.
	e, all, root := holder.engine(), c.engine(), engine.Caller{}
	number := func(path string) uint64 { return Must(all.Resolve(ctx, root, path, true))(t).Ino }
	outside, file, top := number("/other"), number("/other/f"), number("/projects/a")
	nameless := Must(engine.CallAs(ctx, all, root, rpc.Open, &pb.OpenRequest{Header: &pb.Header{Sequence: 1}, Dir: outside, Create: true, Write: true, Handle: 1}))(t).Attr.Ino
	h, sequence := func() *pb.Header { return new(pb.Header) }, uint64(0)
	once := func() *pb.Header { sequence++; return &pb.Header{Sequence: sequence} }
	for i, err := range []error{
		errorOf(engine.CallAs(ctx, e, root, rpc.GetAttr, &pb.InodeRequest{Header: h(), Ino: file})),
		errorOf(engine.CallAs(ctx, e, root, rpc.ListXattrs, &pb.InodeRequest{Header: h(), Ino: file})),
		errorOf(engine.CallAs(ctx, e, root, rpc.Open, &pb.OpenRequest{Header: h(), Ino: file, Read: true, Handle: 1})),
		errorOf(engine.CallAs(ctx, e, root, rpc.Open, &pb.OpenRequest{Header: h(), Ino: nameless, Read: true, Handle: 1})),
		errorOf(engine.CallAs(ctx, e, root, rpc.Where, &pb.WhereRequest{Header: h(), Ino: file})),
		errorOf(engine.CallAs(ctx, e, root, rpc.Lookup, &pb.LookupRequest{Header: h(), Dir: outside, Names: [][]byte{[]byte("f")}})),
		errorOf(engine.CallAs(ctx, e, root, rpc.Lookup, &pb.LookupRequest{Header: h(), Dir: top, Trail: []*pb.Link{{Dir: outside, Name: []byte("f"), Ino: file}}})),
		errorOf(engine.CallAs(ctx, e, root, rpc.ReadDir, &pb.ReadDirRequest{Header: h(), Dir: outside, Limit: 9})),
		errorOf(engine.CallAs(ctx, e, root, rpc.SetAttr, &pb.SetAttrRequest{Header: once(), Ino: file, Size: new(int64)})),
		errorOf(engine.CallAs(ctx, e, root, rpc.HardLink, &pb.LinkRequest{Header: once(), Ino: file, Dir: top, Name: []byte("l")})),
		errorOf(engine.CallAs(ctx, e, root, rpc.HardLink, &pb.LinkRequest{Header: once(), Ino: nameless, Dir: top, Name: []byte("l")})),
	} {
		if err != syscall.ESTALE && err != syscall.ENOENT { //nolint:errorlint // no cause may tell more
			t.Errorf("call %d: %v", i, err)
		}
	}
	Same(t, "the file outside", []byte(c.Run("cat", "/other/f")), []byte("data"))

	// The credential is for the directory, wherever that goes.
	Check(t, admin.Rename(ctx, "/projects/a", "/other/moved"))
	if got := holder.Run("ls", "/") + holder.Run("ls", "/other") + holder.Run("cat", "/other/moved/f"); got != "other\nmoved\ndata" {
		t.Errorf("after the move: %q", got)
	}
	if list := c.Run("credential", "list"); !strings.Contains(list, "under /other/moved") {
		t.Error(list)
	}
	Check(t, admin.RemoveAll(ctx, "/other/moved"))
	if got := holder.Run("ls", "/"); got != "" {
		t.Errorf("without its directory: %q", got)
	}
}
