package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/gfmd"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/dump"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/kv/stores"
	"github.com/furrowfs/furrow/internal/pb"
	. "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
	"github.com/furrowfs/furrow/rpc"
)

// furrow runs a command with an input, and returns all that it prints.
func furrow(input []byte, args ...string) (string, error) {
	cmd := exec.Command(Binary(), args...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func succeeds(t *testing.T, input []byte, args ...string) string {
	t.Helper()
	out, err := furrow(input, args...)
	if err != nil {
		t.Fatalf("furrow %q: %v: %s", args, err, out)
	}
	return out
}

func fails(t *testing.T, want string, input []byte, args ...string) {
	t.Helper()
	if out, err := furrow(input, args...); err == nil || !strings.Contains(out, want) {
		t.Fatalf("furrow %q: %v: %s; want %q", args, err, out, want)
	}
}

// emptyStores starts a server of each kind, and returns what gives the --store of a new store.
func emptyStores(t *testing.T) map[stores.Kind]func() string {
	return map[stores.Kind]func() string{
		stores.Pebble:   func() string { return "" },
		stores.Postgres: teststore.StartPostgres(t, teststore.PostgresOptions{}).NewStore,
		stores.Etcd:     teststore.StartEtcd(t, teststore.EtcdOptions{}).NewStore,
	}
}

// plant makes a tree with every kind of record, and enough of them for several frames and commits.
func plant(t *testing.T, c *client.Client) {
	ctx := t.Context()
	Check(t, errors.Join(
		c.MkdirAll(ctx, "tree/a/\xff\n b", 0o750), c.Mkdir(ctx, "tree/links", 0o755), c.WriteFile(ctx, "tree/a/file", Bytes(1, 3*mib), 0o640),
		c.Truncate(ctx, "tree/a/file", 1<<27), c.Setxattr(ctx, "tree/a", "user.large", Bytes(2, 60_000)), c.Chown(ctx, "tree/a/file", os.Getuid(), os.Getgid()),
		c.Chtimes(ctx, "tree/a/file", time.Unix(1, 2), time.Unix(3, 4)),
	))
	var group errgroup.Group
	group.SetLimit(32)
	for i := range 400 {
		group.Go(func() error {
			return c.Symlink(ctx, hex.EncodeToString(Bytes(uint64(i), 2000)), fmt.Sprint("tree/links/", i))
		})
		if i < 20 {
			group.Go(func() error { return c.Link(ctx, "tree/a/file", fmt.Sprint("tree/name", i)) })
		}
	}
	Check(t, group.Wait())
}

// portrait has a line for each name under a directory.
func portrait(t *testing.T, c *client.Client, dir string) (lines []string) {
	ctx := t.Context()
	for _, entry := range Must(c.ReadDir(ctx, dir))(t) {
		path := dir + "/" + entry.Name()
		info, hash := Must(c.Lstat(ctx, path))(t), sha256.New()
		switch {
		case info.IsDir():
			lines = append(lines, portrait(t, c, path)...)
			for _, name := range Must(c.Listxattr(ctx, path))(t) {
				hash.Write(append(Must(c.Getxattr(ctx, path, name))(t), name...))
			}
		case entry.Name() == "file":
			f := Must(c.Open(ctx, path))(t)
			Must(io.CopyN(hash, f, 4*mib))(t)
			Check(t, f.Close())
		case !info.Mode().IsRegular():
			hash.Write([]byte(Must(c.Readlink(ctx, path))(t)))
		}
		lines = append(lines, fmt.Sprintf("%q %v %d %d %+v %x", path, info.Mode(), info.Size(), info.ModTime().UnixNano(), info.Sys(), hash.Sum(nil)))
	}
	return lines
}

// walker takes steps in its directory: it writes a file, renames it to the next number,
// and moves the one before to a directory of the past.
type walker struct{ steps atomic.Int64 }

func contentOf(step int64) []byte { return Bytes(uint64(step), 5000+int(step)) }

// stepsIn returns the numbers in a walker's directory, whose files must have their content.
func stepsIn(t *testing.T, c *client.Client, dir string) (steps []int64) {
	for _, entry := range Must(c.ReadDir(t.Context(), dir))(t) {
		path, step := dir+"/"+entry.Name(), Must(strconv.ParseInt(entry.Name(), 10, 64))(t)
		Same(t, path, Must(c.ReadFile(t.Context(), path))(t), contentOf(step))
		steps = append(steps, step)
	}
	return steps
}

func (w *walker) walk(t *testing.T, c *client.Client, dir string, stop *atomic.Bool) error {
	for n := int64(1); !stop.Load(); n++ {
		ctx, draft := t.Context(), dir+".draft"
		if err := errors.Join(c.WriteFile(ctx, draft, contentOf(n), 0o644), c.Rename(ctx, draft, fmt.Sprint(dir, "/", n))); err != nil {
			return err
		}
		if w.steps.Store(n); n > 1 {
			if err := c.Rename(ctx, fmt.Sprint(dir, "/", n-1), fmt.Sprint(dir, ".past/", n-1)); err != nil {
				return err
			}
		}
	}
	return nil
}

// dumpUnderLoad returns a dump whose reader has stalled while the walkers went on, and
// for each of them the range of steps in which its instant must lie.
func dumpUnderLoad(t *testing.T, cluster *Processes, c *client.Client) (data []byte, ranges [][2]int64) {
	walkers, stop := make([]walker, 4), new(atomic.Bool)
	var group errgroup.Group
	for i := range walkers {
		Check(t, errors.Join(c.Mkdir(t.Context(), fmt.Sprint("walk", i), 0o755), c.Mkdir(t.Context(), fmt.Sprint("walk", i, ".past"), 0o755)))
		group.Go(func() error { return walkers[i].walk(t, c, fmt.Sprint("walk", i), stop) })
	}
	defer func() { stop.Store(true); Check(t, group.Wait()) }()
	ranges = make([][2]int64, len(walkers))
	goOn := func() {
		for i := range walkers {
			Eventually(t, "the walkers have gone on", func() bool { return walkers[i].steps.Load() > ranges[i][1]+3 })
		}
	}
	goOn()
	for i := range walkers {
		ranges[i][0] = walkers[i].steps.Load()
	}
	cmd := exec.Command(Binary(), "meta", "dump", "--config", cluster.ConfigFile)
	out := bufio.NewReader(Must(cmd.StdoutPipe())(t))
	Check(t, cmd.Start())
	Must(out.Peek(1))(t)
	for i := range walkers {
		ranges[i][1] = walkers[i].steps.Load() + 1
	}
	goOn()
	data = Must(io.ReadAll(out))(t)
	Check(t, cmd.Wait())
	return data, ranges
}

func TestADumpUnderLoadGivesTheSameTreeInEachOtherStore(t *testing.T) {
	t.Parallel()
	empty := emptyStores(t)
	for _, from := range teststore.Kinds {
		t.Run(string(from), func(t *testing.T) {
			t.Parallel()
			cluster := Spawn(t, Flags{Meta: []string{"--listen", ownAddress(), "--store", empty[from]()}, InMemory: true})
			c := Dial(t, cluster.ConfigFile, nil)
			plant(t, c)
			cluster.Run("policy", "set", "/tree", "chunk_size=4MiB")
			cluster.Run("quota", "set", "/tree/links", "files=1000")
			Eventually(t, "the files are counted", func() bool { return strings.Contains(cluster.Run("quota", "get", "/tree/links", "--json"), "400") })
			settings := func() string {
				return cluster.Run("policy", "get", "/tree/a") + cluster.Run("quota", "get", "/tree/links")
			}
			data, ranges := dumpUnderLoad(t, cluster, c)
			want, wantSettings := portrait(t, c, "tree"), settings()
			Check(t, c.Close())
			cluster.Meta.Stop()

			address := Must(config.Load(cluster.ConfigFile))(t).Addresses[0]
			for _, to := range slices.DeleteFunc(slices.Clone(teststore.Kinds), func(to stores.Kind) bool { return to == from }) {
				store := []string{"--dir", TempDir(t, true), "--store", empty[to]()}
				succeeds(t, data, append([]string{"meta", "load"}, store...)...)
				meta := NewProcess(t, append([]string{Binary(), "gfmd", "--listen", address}, store...)...).Start()
				c := Dial(t, cluster.ConfigFile, nil)
				if got := portrait(t, c, "tree"); !slices.Equal(got, want) || settings() != wantSettings {
					t.Fatalf("in %s the tree is\n%q\nand not\n%q", to, got, want)
				}
				for i, within := range ranges {
					steps := stepsIn(t, c, fmt.Sprint("walk", i))
					if len(steps) == 0 || slices.Max(steps) < within[0] || slices.Max(steps) > within[1] || slices.Max(steps)-slices.Min(steps) > 1 {
						t.Fatalf("in %s a walker has made %v, which is of no instant from step %d to %d", to, steps, within[0], within[1])
					}
					equal(t, "past steps", int64(len(stepsIn(t, c, fmt.Sprint("walk", i, ".past")))), slices.Min(steps)-1)
				}
				cluster.Run("fsck", "--repair") // it keeps what was written after the dump
				cluster.Run("fsck")
				Check(t, c.Close())
				meta.Stop()
			}
		})
	}
}

func records(t *testing.T, data []byte) (lines []string) {
	for r := Must(dump.NewReader(bytes.NewReader(data)))(t); ; {
		pairs, err := r.Next()
		if errors.Is(err, io.EOF) {
			return lines
		}
		Check(t, err)
		for _, pair := range pairs {
			if server := new(pb.ServerRecord); pair.Key[0] == 's' {
				Check(t, proto.Unmarshal(pair.Value, server))
				server.Aside = true // as a load leaves it
				pair.Value = pb.Marshal(server)
			}
			lines = append(lines, fmt.Sprintf("%q %x", pair.Key, sha256.Sum256(pair.Value)))
		}
	}
}

func TestAFailedLoadLeavesNoUsableHalf(t *testing.T) {
	t.Parallel()
	source, file := Start(t, Options{}), filepath.Join(t.TempDir(), "dump")
	plant(t, source.Client(nil))
	succeeds(t, nil, "meta", "dump", file, "--config", source.ConfigFile)
	whole := Must(os.ReadFile(file))(t)
	damaged := slices.Clone(whole)
	damaged[len(whole)*9/10] ^= 1
	for kind, empty := range emptyStores(t) {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			store := []string{"--dir", TempDir(t, true), "--store", empty()}
			load, again := append([]string{"meta", "load"}, store...), filepath.Join(t.TempDir(), "again")
			dumpAgain := append([]string{"meta", "dump", again}, store...)
			for cause, data := range map[string][]byte{"cut short": whole[:len(whole)-1], "damaged": damaged} {
				fails(t, cause, data, "meta", "check")
				fails(t, cause, data, load...)
				fails(t, "store is empty", nil, dumpAgain...)
			}

			// Far more has gone in than the pipe and the loader's buffers hold.
			killed := exec.Command(Binary(), load...)
			in := Must(killed.StdinPipe())(t)
			Check(t, killed.Start())
			Must(in.Write(whole[:len(whole)-1]))(t)
			Check(t, killed.Process.Kill())
			_ = killed.Wait() // it was killed
			fails(t, "did not finish", nil, append([]string{"gfmd", "--listen", "127.0.0.1:0"}, store...)...)
			fails(t, "did not finish", nil, dumpAgain...)
			if _, err := os.Stat(again); !errors.Is(err, fs.ErrNotExist) {
				t.Fatalf("a dump that failed has left its file: %v", err)
			}

			succeeds(t, whole, load...)
			fails(t, "not empty", whole, load...)
			succeeds(t, nil, dumpAgain...)
			// The history, the leases and their results are not loaded.
			want := slices.DeleteFunc(records(t, whole), func(line string) bool { return strings.ContainsAny(line[1:2], "hlr") })
			got := slices.DeleteFunc(records(t, Must(os.ReadFile(again))(t)), func(line string) bool { return strings.HasPrefix(line, `"#loaded"`) })
			if !slices.Equal(got, want) {
				t.Fatalf("the store has %d records, and not the %d of the dump", len(got), len(want))
			}
		})
	}
}

func TestWhereADumpGoes(t *testing.T) {
	t.Parallel()
	c, dir := Start(t, Options{}), t.TempDir()
	script := `umask 0; "$0" meta dump named && "$0" meta dump >redirected && "$0" meta dump /dev/stdout | "$0" meta check --json &&
		mkfifo fifo && { "$0" meta dump fifo & "$0" meta check fifo; } && "$0" meta check <redirected && ! "$0" meta dump /dev/full`
	cmd := exec.Command("sh", "-c", script, Binary())
	cmd.Dir, cmd.Env = dir, append(os.Environ(), config.Variable+"="+c.ConfigFile)
	if out, err := cmd.CombinedOutput(); err != nil || !bytes.Contains(out, []byte(`"records":`)) || !bytes.Contains(out, []byte("no space left")) {
		t.Fatalf("%v: %s", err, out)
	}
	for _, name := range []string{"named", "redirected"} {
		equal(t, "the mode of "+name, Must(os.Stat(filepath.Join(dir, name)))(t).Mode(), 0o600)
	}
	fails(t, "in use", nil, "meta", "dump", filepath.Join(dir, "x"), "--dir", filepath.Dir(c.ConfigFile))
	fails(t, "in use", nil, "meta", "load", filepath.Join(dir, "named"), "--dir", filepath.Dir(c.ConfigFile))
	fails(t, "not a metadata dump", []byte("text"), "meta", "load", "--dir", filepath.Join(dir, "new"))
	equal(t, "files", len(Must(os.ReadDir(dir))(t)), 3)
}

func TestOnlyAnAdminGetsADumpAndOnlyOfOneRun(t *testing.T) {
	t.Parallel()
	c := Start(t, Options{})
	for _, role := range []pb.Role{pb.Role_ROLE_HOST, pb.Role_ROLE_USER, pb.Role_ROLE_SERVER} {
		access := c.Meta.Cluster()
		access.Credential = c.Meta.Issue(&pb.Claims{Id: 7, Role: role})
		e := Must(engine.Dial(t.Context(), access, engine.Options{}))(t)
		if _, err := engine.Call(t.Context(), e, rpc.Dump, &pb.DumpRequest{}); !errors.Is(err, syscall.EPERM) {
			t.Errorf("%v: %v", role, err)
		}
		Check(t, e.Close(t.Context()))
	}
	e := c.Engine()
	part := func(n uint64) (*pb.DumpReply, error) {
		return engine.Call(t.Context(), e, rpc.Dump, &pb.DumpRequest{Dump: 1, Part: n})
	}
	for n := range uint64(2) {
		Same(t, "a part that is asked for again", Must(part(n))(t).Data, Must(part(n))(t).Data)
	}
	c.StopMeta()
	c.StartMeta()
	if _, err := part(2); err == nil || !strings.Contains(err.Error(), "start it again") {
		t.Fatalf("a dump goes on after a restart: %v", err)
	}
}

func TestPeriodicDumps(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "dumps")
	Check(t, os.WriteFile(dir, nil, 0o600))
	c := Start(t, Options{Meta: func(c *gfmd.Config) { c.Dumps = gfmd.Dumps{Every: 100 * time.Millisecond, Keep: 2, Dir: dir} }})
	admin := c.Admin()
	warns := func() bool { return strings.Contains(fmt.Sprint(admin.Status().Warnings), "periodic dump") }
	Eventually(t, "status tells of the failure", warns)
	other := filepath.Join(dir, "furrow-0123456789abcdef-20000101T000000.000Z.dump")
	Check(t, errors.Join(os.Remove(dir), os.MkdirAll(dir, 0o700), os.WriteFile(other, nil, 0o600)))
	seen := map[string]bool{}
	Eventually(t, "there have been five dumps", func() bool {
		for _, name := range Must(filepath.Glob(dir + "/furrow-*"))(t) {
			seen[name] = true
		}
		return len(seen) > 5 && !warns()
	})
	Check(t, admin.Close(t.Context()))
	c.StopMeta()
	left := slices.DeleteFunc(Must(filepath.Glob(dir+"/*"))(t), func(name string) bool { return name == other })
	Must(os.Stat(other))(t)
	equal(t, "dumps", len(left), 2)
	equal(t, "mode", Must(os.Stat(left[1]))(t).Mode(), 0o600)
	succeeds(t, nil, "meta", "load", left[1], "--dir", t.TempDir())
}
