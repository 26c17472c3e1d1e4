package access

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
	"github.com/furrowfs/furrow/rpc"
)

func (c cluster) engine() *engine.Engine {
	e := Must(engine.Dial(c.t.Context(), Must(config.Load(c.ConfigFile))(c.t), engine.Options{}))(c.t)
	c.t.Cleanup(func() { _ = e.Close(context.Background()) })
	return e
}

func TestIssueListAndRevoke(t *testing.T) {
	c := spawn(t, Flags{})
	admin := Dial(t, c.ConfigFile, nil)
	Check(t, admin.Chmod(t.Context(), "/", 0o777))
	ann, host := c.issue("user", "ann", "--ids", "1234:99,7"), c.issue("host", "node1")
	ann.Run("put", c.ConfigFile, "/hers")
	if out := c.Run("stat", "--json", "/hers"); !strings.Contains(out, `"uid":1234,"gid":99`) {
		t.Errorf("the file is %s", out)
	}
	if mode := Must(os.Stat(ann.ConfigFile))(t).Mode(); mode != 0o600 {
		t.Errorf("the credential's file has mode %v", mode)
	}
	for _, holder := range []cluster{ann, host} {
		holder.refuses("needs an admin", "credential", "list")
		holder.refuses("needs an admin", "credential", "issue", "admin", "me", "-")
		holder.refuses("needs an admin or server", "gfsd", "--dir", c.Dir+"/intruder")
		is(t, "revoke", errorOf(engine.Call(t.Context(), holder.engine(), rpc.Revoke, &pb.RevokeRequest{Id: 1})), syscall.EPERM)
		holder.Run("status")
	}
	for line, want := range map[string]string{
		"issue host node1 -": "is named \"node1\" already", "issue host a/b -": "is no name", "issue guest g -": "unknown role",
		"issue user no-such-account -": "give --ids", "issue user u - --ids 5": "is not UID:GID", "issue admin a - --read-only": "are for a user's or a host's",
		"issue host h - --subtree /hers": "not a directory", "issue host h - --subtree=": "no such file", "issue host h " + c.ConfigFile: "does not hold this credential",
		"rotate ann " + host.ConfigFile: "does not hold this credential", "revoke anne": "did you mean ann?", "revoke admin": "cannot be revoked",
		"revoke --old ann": "never been rotated",
	} {
		c.refuses(want, append([]string{"credential"}, strings.Fields(line)...)...)
	}
	c.issue("admin", "deputy").refuses("cannot revoke itself", "credential", "revoke", "deputy")

	// One that is in the middle of its work is cut off from gfmd and from the gfsd.
	f := Must(Dial(t, ann.ConfigFile, nil).OpenFile(t.Context(), "/hers", os.O_RDWR, 0))(t)
	Must(f.WriteAt([]byte("before"), 0))(t)
	Check(t, f.Sync())
	e := ann.engine()
	peer := Must(engine.Call(t.Context(), e, rpc.Status, &pb.Empty{}))(t).Servers[0].Peer
	Check(t, e.Links().To(peer).Try(t.Context()))
	c.Run("credential", "revoke", "ann")
	Eventually(t, "the gfsd refuses", func() bool {
		err := e.Links().To(peer).Try(t.Context())
		if err == nil {
			t.Fatal("the gfsd still serves a revoked credential")
		}
		return strings.Contains(err.Error(), "was revoked")
	})
	if _, err := f.WriteAt([]byte("after!"), 0); err == nil && f.Sync() == nil {
		t.Error("a revoked credential wrote to its open file")
	}
	for range 2 {
		ann.refuses("the credential was revoked", "ls")
		if out := host.Run("cat", "/hers"); !strings.HasPrefix(out, "before") {
			t.Errorf("the file holds %q", out)
		}
		c.restartMeta()
	}
	Doctor(t, "", "--config", ann.ConfigFile).Finds("credential", "", "fault", "revoked")
	c.refuses("was revoked", "credential", "rotate", "ann", "-")
	c.issue("user", "ann", "--ids", "1234:99", "--read-only").Run("ls")
	list := c.Run("credential", "list")
	for _, row := range []string{`admin +admin +valid`, `ann +user +revoked .* uid 1234, gid 99\n`, `ann +user +valid .*, read-only`, `node1 +host +valid`} {
		if !regexp.MustCompile(row).MatchString(list) || strings.Contains(list, "furrow1.") {
			t.Errorf("%s is missing from:\n%s", row, list)
		}
	}
}

func TestRotationKeepsMountsAndServersGoing(t *testing.T) {
	c := spawn(t, Flags{})
	host, server := c.issue("host", "node"), c.issue("server", "disks")
	c.AddServer("--config", server.ConfigFile)
	c.Run("policy", "set", "/", "replicas=2")
	Check(t, os.Chmod(host.ConfigFile, 0o640))
	dir, other := host.Mount().Dir, c.Mount().Dir
	f := Must(os.Create(dir + "/f"))(t)
	defer f.Close()
	Check(t, unix.Flock(int(f.Fd()), unix.LOCK_EX))

	const piece = 100_000
	var written atomic.Int64
	var stop atomic.Bool
	var writer errgroup.Group
	writer.Go(func() (err error) {
		for ; err == nil && !stop.Load(); written.Add(1) {
			if _, err = f.WriteAt(Bytes(uint64(written.Load()), piece), written.Load()%64*piece); err == nil {
				err = f.Sync()
			}
		}
		stop.Store(true)
		return err
	})
	progress := func() {
		from := written.Load()
		Eventually(t, "the writer goes on", func() bool { return stop.Load() || written.Load() > from+2 })
	}
	for name, holder := range map[string]cluster{"node": host, "disks": server, "admin": c} {
		old := holder.copied()
		c.Run("credential", "rotate", name, holder.ConfigFile)
		if old.Run("ls"); !strings.Contains(c.Run("credential", "list", "--json"), `"state":"rotating"`) {
			t.Error("no credential is rotating")
		}
		if progress(); name == "admin" {
			old.refuses("give it the new file", "credential", "revoke", "--old", name)
		}
		c.Run("credential", "revoke", "--old", name)
		old.refuses("put the new file in its place", "ls")
		progress()
	}
	stop.Store(true)
	Check(t, writer.Wait())
	rival := Must(os.Open(other + "/f"))(t)
	defer rival.Close()
	is(t, "the lock", unix.Flock(int(rival.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
	data := Must(os.ReadFile(other + "/f"))(t)
	for n := max(written.Load()-64, 0); n < written.Load(); n++ {
		Same(t, fmt.Sprint("piece ", n), data[n%64*piece:][:piece], Bytes(uint64(n), piece))
	}
	if mode := Must(os.Stat(host.ConfigFile))(t).Mode(); mode != 0o640 {
		t.Errorf("the rotated file has mode %v", mode)
	}

	// A rotation follows a link, and a holder says why it cannot read its new file.
	stale, link := host.copied(), c.Dir+"/link.toml"
	e := stale.engine()
	Check(t, errors.Join(os.Symlink(host.ConfigFile, link), os.Remove(stale.ConfigFile)))
	c.Run("credential", "rotate", "node", link)
	c.Run("credential", "revoke", "--old", "node")
	host.Run("ls")
	if _, err := engine.Call(t.Context(), e, rpc.Status, &pb.Empty{}); err == nil || !strings.Contains(err.Error(), stale.ConfigFile+": no such file") {
		t.Errorf("with its file gone: %v", err)
	}

	// A lost cluster.toml is written again, with the secret that holds now.
	addresses := Must(config.Load(c.ConfigFile))(t).Addresses
	Check(t, os.Remove(c.ConfigFile))
	c.Meta.Args = append(c.Meta.Args, "--listen", addresses[0])
	c.restartMeta()
	Eventually(t, "both gfsd are up", func() bool { return strings.Count(c.Run("status", "--json"), `"state":"up"`) == 2 })
}

func TestRevocationsHoldAfterATakeover(t *testing.T) {
	store := teststore.Flags(t, stores.Postgres)
	c := spawn(t, Flags{Meta: store})
	c.Run("credential", "rotate", "admin", "-")
	c.Run("credential", "revoke", "--old", "admin")
	NewProcess(t, append([]string{Binary(), "gfmd", "--dir", c.Dir + "/standby", "--listen", "127.0.0.1:0"}, store...)...).Start()
	host := c.issue("host", "h")
	c.Run("credential", "revoke", "h")
	host.refuses("the credential was revoked", "ls")
	c.Meta.Stop()
	c.Run("ls")
	host.refuses("the credential was revoked", "ls")
	c.Run("ls", "--config", c.Dir+"/standby/cluster.toml")
}
