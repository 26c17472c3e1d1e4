package failover

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

func TestStandbysStatusAndSecrets(t *testing.T) {
	t.Parallel()
	const password = "hush-hush"
	pg := teststore.StartPostgres(t, teststore.PostgresOptions{Password: password})
	store := strings.Replace(pg.NewStore(), "furrow@", "furrow:"+password+"@", 1)
	c := spawn(t, store, tc.Flags{Meta: []string{"--log-level", "debug", "--meta-lease", "12s"}})
	alone := tc.Must(config.Load(c.ConfigFile))(t)
	standby := c.addStandby()
	if !strings.Contains(c.Meta.Output(), ", active; ") || !strings.Contains(standby.Output(), ", standing by; ") {
		t.Errorf("the ready lines are in:\n%s%s", c.Meta.Output(), standby.Output())
	}
	c.settle()
	for _, dir := range []string{"gfmd", "gfmd1"} {
		named := tc.Must(config.Load(filepath.Join(c.Dir, dir, config.FileName)))(t).Addresses
		if len(named) != 2 || !slices.Contains(named, addressOf(c.Meta)) || !slices.Contains(named, addressOf(standby)) {
			t.Errorf("%s's %s names %q", dir, config.FileName, named)
		}
	}
	tc.Eventually(t, "status describes the store", func() bool {
		s := c.status().Store
		return strings.HasPrefix(s.Engine, "PostgreSQL 1") && s.Used > 0 && s.Host == pg.Primary.Address && s.Address == "postgres://furrow@"+s.Host+"/postgres"
	})
	text := c.Run("status")
	for _, want := range []string{addressOf(c.Meta) + " active", addressOf(standby) + " standby", "PostgreSQL"} {
		if !strings.Contains(text, want) {
			t.Errorf("status lacks %q:\n%s", want, text)
		}
	}

	// A file that names only a standby, under any name, is enough.
	c.ConfigFile, alone.Addresses = filepath.Join(c.Dir, "old.toml"), []string{strings.Replace(addressOf(standby), "127.0.0.1", "localhost", 1)}
	tc.Check(t, alone.Save(c.ConfigFile))
	c.Run("mkdir", "/found")

	for _, p := range c.metas {
		text += p.Output() + string(tc.Must(os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.PID())))(t))
	}
	for bad, want := range map[string]struct {
		status int
		cause  string
	}{
		strings.Replace(store, password, password+"-wrong", 1):     {1, "password authentication failed"},
		strings.Replace(store, "/postgres?", "/missing?", 1):       {1, `"missing" does not exist`},
		store + "&sslmode=odd":                                     {1, "sslmode is invalid"},
		strings.Replace(store, password, password+"/slash", 1):     {2, "%2F"},
		strings.Replace(store, "postgres://", "postgresql2://", 1): {2, "must start with"},
	} {
		_, stderr, status := c.Try("gfmd", "--dir", filepath.Join(c.Dir, "bad"), "--listen", "127.0.0.1:0", "--store", bad)
		if text += stderr; status != want.status || !strings.Contains(stderr, want.cause) {
			t.Errorf("%s: status %d, want %d and %q\n%s", bad, status, want.status, want.cause, stderr)
		}
	}
	_, astray, _ := c.Try("gfmd", "--dir", c.Dir, store)
	if text += astray; strings.Contains(text, password) || !strings.Contains(text, "furrow:xxxxxxxxx@") {
		t.Errorf("the password shows, or the command line does not:\n%s", text)
	}
}

func TestNoFileIsMadeWhileEtcdIsNearlyFull(t *testing.T) {
	t.Parallel()
	const quota = 16 << 20
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{Flags: []string{"--quota-backend-bytes", fmt.Sprint(quota)}})
	c := spawn(t, etcd.NewStore(), tc.Flags{})
	cl := tc.Dial(t, c.ConfigFile, nil)
	tc.Check(t, errors.Join(cl.Mkdir(t.Context(), "old", 0o755), cl.WriteFile(t.Context(), "old/file", nil, 0o644)))
	etcd.FillTo(quota * 88 / 100)
	c.warns("of its quota")
	c.warns("the metadata store is full")
	if _, stderr, status := c.Try("mkdir", "/new"); status != 1 || !strings.Contains(stderr, "the metadata store is full") {
		t.Errorf("mkdir: status %d, %s", status, stderr)
	}
	if err := cl.WriteFile(t.Context(), "new", nil, 0o644); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("create: %v", err)
	}
	if err := cl.Link(t.Context(), "old/file", "new"); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("link: %v", err)
	}
	if err := cl.Setxattr(t.Context(), "old/file", "user.a", []byte("b")); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("setxattr: %v", err)
	}
	tc.Check(t, cl.WriteFile(t.Context(), "old/file", []byte("it exists"), 0o644))
	c.Run("rm", "-r", "/old")

	// The dump's second half comes once the load has warned of the quota.
	dump := []byte(c.Run("meta", "dump", "-"))
	load := exec.CommandContext(t.Context(), tc.Binary(), "meta", "load", "-", "--store", etcd.NewStore())
	in, log := tc.Must(load.StdinPipe())(t), bufio.NewReader(tc.Must(load.StderrPipe())(t))
	tc.Check(t, load.Start())
	tc.Must(in.Write(dump[:len(dump)/2]))(t)
	for line := ""; !strings.Contains(line, "of its quota"); {
		line = tc.Must(log.ReadString('\n'))(t)
	}
	tc.Must(in.Write(dump[len(dump)/2:]))(t)
	tc.Check(t, in.Close())
	if said := string(tc.Must(io.ReadAll(log))(t)); load.Wait() == nil || !strings.Contains(said, "too small for the dump") {
		t.Errorf("meta load: %s", said)
	}
}

func TestUnknownFormatsAreRefusedByName(t *testing.T) {
	t.Parallel()
	etcd := teststore.StartEtcd(t, teststore.EtcdOptions{})
	store := etcd.NewStore()
	c, prefix := spawn(t, store, tc.Flags{}), "furrow/"+path.Base(store)
	refused := func(want string) {
		t.Helper()
		if _, stderr, status := c.Try("gfmd", "--dir", filepath.Join(c.Dir, "old"), "--listen", "127.0.0.1:0", "--store", store); status != 1 || !strings.Contains(stderr, want) {
			t.Errorf("status %d, want 1 and %q\n%s", status, want, stderr)
		}
	}
	tc.Must(etcd.Client.Put(t.Context(), prefix+"/r#format", string(pb.Marshal(&pb.FormatRecord{Version: 99}))))(t)
	refused("the metadata store has format version 99")
	c.Meta.Kill()
	tc.Must(etcd.Client.Put(t.Context(), prefix+"/head", `1000 {"format":98}`))(t)
	refused("head has format version 98")
}
