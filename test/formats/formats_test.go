// Package formats opens what earlier builds have stored, with today's binary: the
// servers' directories, a dump, a bucket, credentials and a trace. To add a fixture:
//
//	go test ./test/formats -write v2
package formats

import (
	"bytes"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/furrowfs/furrow/internal/cloud/bucket"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var write = flag.String("write", "", "first write testdata/`NAME`.tar.gz, in today's formats")

const (
	// gfmd moves between the writing and the opening of a fixture.
	writtenAt, openedAt = "127.0.0.1:7601", "127.0.0.1:7611"
	prefix              = "fixture"
	// unsynced is the name and the content of a file in /cloud that no run has yet.
	unsynced = "unsynced"
	// unsealed is the same for a file in / that was open when its server lost power.
	unsealed = "unsealed"
)

var (
	url = testbucket.URL(prefix)
	// However full the machine is, nothing is released unasked.
	capacity = []string{"--capacity", "1G"}
)

func TestMain(m *testing.M) {
	testbucket.SetEnvironment()
	tc.Main(m)
}

// A fixture has addresses on record, so it is opened in a network where they are nobody's.
func TestFixtures(t *testing.T) {
	tc.NeedCommands(t, "tar")
	if testbucket.Prepare(t); !tc.Isolated(t) {
		return
	}
	if *write != "" && !t.Run("write", func(t *testing.T) { writeFixture(t, "testdata/"+*write+".tar.gz") }) {
		return
	}
	archives := tc.Must(filepath.Glob("testdata/*.tar.gz"))(t)
	if !slices.Contains(archives, "testdata/v1.tar.gz") {
		t.Fatal("testdata/v1.tar.gz is missing")
	}
	for _, archive := range archives {
		for name, check := range map[string]func(*fixture){"directories": (*fixture).directories, "dump": (*fixture).dump, "bucket": (*fixture).bucket, "trace": (*fixture).trace} {
			t.Run(filepath.Base(archive)+"/"+name, func(t *testing.T) {
				f := &fixture{t: t, dir: tc.TempDir(t, true)}
				tar(t, "--extract", "--file", archive, "--directory", f.dir)
				check(f)
			})
		}
	}
}

func tar(t *testing.T, args ...string) {
	if out, err := exec.Command("tar", append(args, "--gzip")...).CombinedOutput(); err != nil {
		t.Fatalf("tar: %v\n%s", err, out)
	}
}

// fixture is a copy of one.
type fixture struct {
	*tc.Processes
	t   *testing.T
	dir string
}

func (f *fixture) at(name string) string { return filepath.Join(f.dir, name) }

// serveBucket returns an endpoint that has the fixture's objects.
func (f *fixture) serveBucket() string {
	s3, objects := testbucket.Start(f.t), os.DirFS(f.at("bucket"))
	tc.Check(f.t, fs.WalkDir(objects, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		top, key, _ := strings.Cut(name, "/")
		return bucket.Open(s3.Address(top), 0).Put(f.t.Context(), key, tc.Must(fs.ReadFile(objects, name))(f.t))
	}))
	return s3.Endpoint
}

// moved returns a copy of a cluster.toml that names gfmd's new address.
func (f *fixture) moved(name string) string {
	text := bytes.ReplaceAll(tc.Must(os.ReadFile(f.at(name)))(f.t), []byte(writtenAt), []byte(openedAt))
	tc.Check(f.t, os.WriteFile(f.at(name+".moved"), text, 0o600))
	return f.at(name + ".moved")
}

func (f *fixture) start() {
	admin := f.moved("gfmd/cluster.toml") // before gfmd writes it anew
	f.Processes = tc.Spawn(f.t, tc.Flags{Dir: f.dir, Servers: 2, Data: capacity, Meta: []string{"--listen", openedAt, "--client-lease", "5s"}})
	f.ConfigFile = admin
}

// reports expects a command's JSON to have all the parts.
func (f *fixture) reports(command string, parts ...string) {
	f.t.Helper()
	out := f.Run(append(strings.Fields(command), "--json")...)
	for _, part := range parts {
		if !strings.Contains(out, part) {
			f.t.Errorf("furrow %s lacks %s:\n%s", command, part, out)
		}
	}
}

func (f *fixture) directories() {
	f.start()
	f.checkCluster()
}

func (f *fixture) dump() {
	tc.Check(f.t, os.RemoveAll(f.at("gfmd/meta")))
	if out, err := exec.Command(tc.Binary(), "meta", "load", f.at("dump"), "--dir", f.at("gfmd")).CombinedOutput(); err != nil {
		f.t.Fatalf("load: %v\n%s", err, out)
	}
	f.start()
	f.Run("fsck", "--repair")
	f.checkCluster()
}

func (f *fixture) checkCluster() {
	t, endpoint := f.t, f.serveBucket()
	f.Run("fsck")
	f.reports("policy get /plain", `"replicas":2`, `"chunk_size":1048576`, `"encoding":"parity"`)
	f.reports("policy get /cloud/dir", `"replicas":1`, `"encoding":"compressed"`)
	f.reports("quota get /plain", `"limit_bytes":104857600`, `"limit_files":1000`, `"used_bytes":3186688`, `"used_files":12`)
	f.reports("cloud log /cloud", `"state":"syncing"`, `"window_seconds":60`, `"keep":7`, `"bucket":"`+url+`"`)
	admin := f.Admin()
	for path, want := range map[string][]int{"/plain/large": {2, 2, 2}, "/cloud/large": {1, 1, 1}, "/cloud/stub": {0, 0}} {
		var copies []int
		for _, c := range admin.Chunks(path) {
			copies = append(copies, len(c.Replicas))
		}
		tc.Equal(t, "the copies of "+path, copies, want)
	}
	f.checkRules()
	f.checkCredentials()

	f.Run("cloud", "add", "/cloud", url, "--endpoint", endpoint)
	mount := f.Mount().Dir
	checkTree(t, mount+"/plain")
	checkTree(t, mount+"/cloud", unsynced)
	tc.Equal(t, unsealed, f.Run("cat", unsealed), unsealed)
	f.Run("cloud", "add", "/restored", historyURL, "--endpoint", endpoint)
	checkHistory(t, mount+"/restored", cutAt)
	f.reports("cloud log /attached", `"state":"attached"`)
	tc.Equal(t, "the attached names", len(tc.Must(os.ReadDir(mount+"/attached/names"))(t)), longNames)

	// The tree goes on from its journal. A run may still be trying the old endpoint.
	tc.Eventually(t, "a run succeeds", func() bool { _, _, status := f.Try("cloud", "sync", "/cloud"); return status == 0 })
	f.Run("cloud", "export", url, f.at("export"), "--endpoint", endpoint)
	checkTree(t, f.at("export"), unsynced)
	tc.Equal(t, unsynced, string(tc.Must(os.ReadFile(f.at("export/"+unsynced)))(t)), unsynced)

	// A new file takes no old one's number or chunk.
	tc.Check(t, os.WriteFile(mount+"/plain/new", []byte("new"), 0o644))
	tc.Equal(t, "a new file", f.Run("cat", "/plain/new"), "new")
	checkTree(t, mount+"/plain", "new")
}

// A sighting turns from recent to old with time, but stays one.
func (f *fixture) checkRules() {
	type rule struct {
		Job         string `json:"job_type"`
		Paths       []string
		Recent, Old int
	}
	rules := tc.Decode[struct{ Rules []rule }](f.t, f.Run("prefetch", "rules", "--json")).Rules
	for i, r := range rules {
		rules[i].Recent, rules[i].Old = 0, r.Recent+r.Old
	}
	tc.Equal(f.t, "the prefetch rules", rules, []rule{{"helium", []string{"/plain/small", "/plain/guarded", "/plain/large"}, 0, 1}})
}

func (f *fixture) checkCredentials() {
	type credential struct {
		Name, Role, State, Subtree string
		ReadOnly                   bool `json:"read_only"`
		RootSquash                 bool `json:"root_squash"`
		UID, GID                   int
		Groups                     []int
	}
	listed := tc.Decode[struct{ Credentials []credential }](f.t, f.Run("credential", "list", "--json")).Credentials
	slices.SortFunc(listed, func(a, b credential) int { return strings.Compare(a.Name, b.Name) })
	tc.Equal(f.t, "the credentials", fmt.Sprint(listed), fmt.Sprint([]credential{
		{Name: "admin", Role: "admin", State: "valid"},
		{Name: "ann", Role: "user", State: "valid", Subtree: "/plain", ReadOnly: true, UID: 1000, GID: 1000, Groups: []int{2000}},
		{Name: "gone", Role: "host", State: "revoked"},
		{Name: "node", Role: "host", State: "rotating", RootSquash: true},
	}))
	for _, c := range []struct{ who, command, want string }{
		{"ann", "cat /plain/small", "small at 0;"},
		{"ann", "mkdir /plain/dir/d", "read-only"},
		{"ann", "stat /cloud/small", "no such file"},
		{"node", "cat /plain/guarded", "permission denied"},
		{"node2", "cat /plain/small", "small at 0;"},
		{"gone", "ls /", "revoked"},
	} {
		if stdout, stderr, _ := f.Try(append(strings.Fields(c.command), "--config", f.moved(c.who+".toml"))...); !strings.Contains(stdout+stderr, c.want) {
			f.t.Errorf("%s, as %s: %s%s; want %q", c.command, c.who, stdout, stderr, c.want)
		}
	}
}

func (f *fixture) bucket() {
	endpoint := f.serveBucket()
	f.Processes = tc.Spawn(f.t, tc.Flags{InMemory: true, Data: capacity})
	f.Run("cloud", "export", url, f.at("export"), "--endpoint", endpoint)
	checkTree(f.t, f.at("export"))
	for run, cutAt := range map[string]int{"1": int(cut.size), "0": cutAt} {
		f.Run("cloud", "export", historyURL, f.at("run"+run), "--run", run, "--endpoint", endpoint)
		checkHistory(f.t, f.at("run"+run), cutAt)
	}
	f.Run("cloud", "restore", url, "/restored", "--endpoint", endpoint, "--take-over")
	checkTree(f.t, f.Mount().Dir+"/restored")
	f.reports("policy get /restored/dir", `"encoding":"compressed"`)
	f.Run("fsck")
}

func (f *fixture) trace() {
	events, generated, err := prefetch.ReadTrace(bytes.NewReader(tc.Must(os.ReadFile(f.at("trace")))(f.t)), 100)
	tc.Check(f.t, err)
	var got []string
	for _, e := range events {
		got = append(got, fmt.Sprintf("%s %s %s %d %v", e.Node, e.Type, e.Program, e.Size, e.Sequence == events[0].Sequence))
	}
	tc.Equal(f.t, "generated", generated, false)
	tc.Equal(f.t, "the trace", got, []string{"s1 helium cat 100 true", "s1 helium cat 4096 true", "s1 helium cat 2102152 true"})
}
