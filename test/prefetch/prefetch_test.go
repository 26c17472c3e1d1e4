// Package prefetch tests prefetching from the built binary, with real mounts and programs.
package prefetch

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/prefetch"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const files, fileSize = 12, 300_000

func TestMain(m *testing.M) {
	testbucket.SetEnvironment()
	tc.Main(m)
}

// site is a cluster in which s0 holds /t/0 to /t/11. Jobs run on the others.
type site struct {
	*tc.Processes
	t      *testing.T
	writer *client.Client
}

func name(i int) string { return fmt.Sprint("/t/", i) }

func content(i int) []byte { return tc.Bytes(uint64(i), fileSize) }

func newSite(t *testing.T, servers int, flags ...string) *site {
	t.Parallel()
	flags = slices.Concat([]string{"--prefetch-wait", "3s", "--capacity", "1G"}, flags)
	s := &site{t: t, Processes: tc.Spawn(t, tc.Flags{Servers: servers, InMemory: true, Meta: []string{"--seal-after", "200ms"}, Data: flags})}
	s.writer = tc.Dial(t, s.ConfigFile, &client.Options{Near: "s0"})
	s.Run("mkdir", "/t")
	for i := range files {
		tc.Check(t, s.writer.WriteFile(t.Context(), name(i), content(i), 0o644))
	}
	admin := s.Admin()
	for i := range files {
		admin.Settled(name(i), 1)
	}
	return s
}

func decode[T any](s *site, args ...string) T {
	s.t.Helper()
	return tc.Decode[T](s.t, s.Run(append(args, "--json")...))
}

type place struct{ Replicas, Cached []string }

func (s *site) where(i int) place {
	return decode[struct{ Chunks []place }](s, "where", name(i)).Chunks[0]
}

func (s *site) awaitCopy(i int, server string) {
	s.t.Helper()
	tc.Eventually(s.t, fmt.Sprint(server, " has a copy of ", name(i)), func() bool { return slices.Contains(s.where(i).Cached, server) })
}

type status struct {
	Opens, Hits, Rules int
	FrequentHits       int `json:"frequent_hits"`
	Fetched            int `json:"fetched_bytes"`
	Useful             int `json:"useful_bytes"`
}

// after returns a server's status once it has heard of so many opens.
func (s *site) after(server, opens int) (got status) {
	s.t.Helper()
	tc.Eventually(s.t, fmt.Sprint(opens, " opens are counted"), func() bool {
		got = decode[struct{ Servers []status }](s, "prefetch", "status").Servers[server]
		return got.Opens >= opens
	})
	return got
}

// rules returns those of a job type, as "0 1 2", in order.
func (s *site) rules(job string) (all []string) {
	for _, r := range decode[struct{ Rules []struct{ Paths []string } }](s, "prefetch", "rules", job).Rules {
		all = append(all, strings.ReplaceAll(strings.Join(r.Paths, " "), "/t/", ""))
	}
	slices.Sort(all)
	return all
}

func (s *site) job(server int, jobType string) *client.Client {
	return tc.Dial(s.t, s.ConfigFile, &client.Options{Near: tc.Name(server), JobType: jobType})
}

func (s *site) read(c *client.Client, from, to int) {
	s.t.Helper()
	for i := from; i < to; i++ {
		tc.Same(s.t, name(i), tc.Must(c.ReadFile(s.t.Context(), name(i)))(s.t), content(i))
	}
}

// shell runs a script in a mount's /t.
func (s *site) shell(m tc.Mounted, script string, env ...string) []byte {
	s.t.Helper()
	cmd := exec.Command("sh", "-c", "cd "+m.Dir+"/t && "+script)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, env...)
	return tc.Must(cmd.Output())(s.t)
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAJobFindsItsFilesOnANodeThatNeverReadThem(t *testing.T) {
	s := newSite(t, 4, "--metrics", ":0")
	a, b := s.Mount("near=s1"), s.Mount("near=s2")
	s.shell(a, "cat 0 1 2 3 4 5 6 7 8 9 10 11", "FURROW_JOB_TYPE=helium")
	s.after(1, files)

	// A job type that knows the files in another order is told only of its own.
	s.shell(a, "cat 0 1 11", "FURROW_JOB_TYPE=hydrogen")
	s.after(1, files+3)
	s.shell(s.Mount("near=s3"), "cat 0 1", "FURROW_JOB_TYPE=hydrogen")
	s.awaitCopy(11, "s3")
	for i := 2; i < 11; i++ {
		equal(t, s.where(i).Cached, nil)
	}

	job := s.job(2, "helium")
	s.read(job, 0, 1)
	s.awaitCopy(3, "s2")
	for i := 1; i < files; i++ {
		s.awaitCopy(i, "s2")
		s.read(job, i, i+1)
	}
	got := s.after(2, files)
	equal(t, []int{got.Hits, got.Fetched, got.Useful}, []int{files - 1, (files - 1) * fileSize, (files - 1) * fileSize})
	equal(t, s.where(5), place{[]string{"s0"}, []string{"s2"}})
	equal(t, s.rules("hydrogen"), []string{"0 1 11"})
	for name, want := range map[string]int{"opens_total": files, "hits_total": got.Hits, "useful_bytes_total": got.Useful, "wasted_bytes_total": 0} {
		equal(t, int(s.Servers[2].Metric("gfsd_prefetch_"+name)), want)
	}

	tc.Same(t, "the copy", s.shell(b, "cat 5"), content(5))
	tc.Check(t, os.WriteFile(a.Dir+name(5), content(50), 0o644))
	tc.Same(t, "after overwriting", s.shell(b, "cat 5"), content(50))
	s.shell(a, "printf new 1<>6")
	tc.Same(t, "after a write in place", s.shell(b, "cat 6"), append([]byte("new"), content(6)[3:]...))
	for _, want := range []string{"HIT RATIO", "helium", "91.7%"} {
		if out := s.Run("prefetch", "status"); !strings.Contains(out, want) {
			t.Errorf("%q is missing from:\n%s", want, out)
		}
	}
}

func TestAMountTellsJobsApart(t *testing.T) {
	s := newSite(t, 2)
	trace := filepath.Join(s.Dir, "trace")
	m := s.Mount("near=s1", "trace="+trace)
	s.shell(m, "cat 0; cat 1; cat 2; true", "FURROW_JOB_TYPE=script", "SLURM_JOB_NAME=unused")
	s.shell(m, "cat 3 4 5", "SLURM_JOB_NAME=batch\x1b[2J", "SLURM_JOB_ID=7")
	s.shell(m, "cksum 6 7 8")
	// Two jobs of one type take turns.
	s.shell(m, `mkfifo $FIFO.a $FIFO.b
		(cat 0; echo >$FIFO.a; read x <$FIFO.b; cat 1; echo >$FIFO.a; read x <$FIFO.b; cat 2; true) &
		(read x <$FIFO.a; cat 9; echo >$FIFO.b; read x <$FIFO.a; cat 10; echo >$FIFO.b; cat 11; true); wait`,
		"FURROW_JOB_TYPE=twins", "FIFO="+filepath.Join(s.Dir, "fifo"))
	s.after(1, 15)
	for job, want := range map[string][]string{"script": {"0 1 2"}, "batch\x1b[2J": {"3 4 5"}, "cksum": {"6 7 8"}, "twins": {"0 1 2", "9 10 11"}} {
		equal(t, s.rules(job), want)
	}
	if out := s.Run("prefetch", "rules"); strings.Contains(out, "\x1b") || !strings.Contains(out, "/t/3 & /t/4 -> /t/5") {
		t.Errorf("the rules are shown as %q", out)
	}
	m.Stop()
	events, generated, err := prefetch.ReadTrace(strings.NewReader(string(tc.Must(os.ReadFile(trace))(t))), 100)
	equal(t, []any{len(events), generated, err, events[0].Type, events[0].Program, events[0].Size}, []any{15, false, nil, "script", "cat", fileSize})
	if out := s.Run("bench", "prefetch", "--trace", trace, "--nodes", "2"); !strings.Contains(out, "5 jobs and 15 opens (recorded trace)") {
		t.Errorf("the experiments say:\n%s", out)
	}
}

func TestDeadAndSlowPeersCostOnlyHits(t *testing.T) {
	s := newSite(t, 4, "--prefetch-wait", "50ms")
	for _, peer := range []int{1, 2} {
		s.read(s.job(peer, "j"), 0, files)
		s.after(peer, files)
	}
	s.Run("prefetch", "get", "--near", "s2", name(0))
	s.Servers[1].Kill()
	s.Servers[2].Signal(syscall.SIGSTOP)
	s.read(s.job(3, "j"), 0, files)
	tc.Check(t, s.writer.WriteFile(t.Context(), name(0), content(99), 0o644))
	s.Servers[2].Signal(syscall.SIGCONT)
	equal(t, s.after(3, files).Hits, 0)
	tc.Same(t, "what changed while its pool slept", tc.Must(s.job(2, "j").ReadFile(t.Context(), name(0)))(t), content(99))

	s.Run("prefetch", "get", "--near", "s3", name(1))
	f := tc.Must(s.job(3, "j").Open(t.Context(), name(1)))(t)
	s.Servers[3].Kill()
	got := make([]byte, fileSize)
	tc.Must(f.ReadAt(got, 0))(t)
	tc.Same(t, "with the near server dead", got, content(1))
}

func TestAReaderTurnsFromAHolderThatFreezes(t *testing.T) {
	s := newSite(t, 3)
	s.Run("mkdir", "/twice")
	s.Run("policy", "set", "/twice", "replicas=2")
	tc.Check(t, s.writer.WriteFile(t.Context(), "/twice/f", content(0), 0o644))
	s.Admin().Settled("/twice/f", 2)
	holders := decode[struct{ Chunks []place }](s, "where", "/twice/f").Chunks[0].Replicas
	near := slices.IndexFunc([]string{"s0", "s1", "s2"}, func(name string) bool { return !slices.Contains(holders, name) })
	job := s.job(near, "j")
	for i := range 3 {
		if i == 2 { // this read goes through the pool
			s.Servers[0].Signal(syscall.SIGSTOP)
			defer s.Servers[0].Signal(syscall.SIGCONT)
		}
		tc.Same(t, "the file", tc.Must(job.ReadFile(t.Context(), "/twice/f"))(t), content(0))
		if i < 2 {
			s.after(near, i+1)
		}
	}
}

func TestRulesAreReachableAfterEverythingRestarts(t *testing.T) {
	s := newSite(t, 3)
	s.read(s.job(1, "j"), 0, files)
	rules := s.after(1, files).Rules
	s.Servers[1].Stop()
	s.Meta.Stop()
	s.Meta.Start()
	s.Servers[1].Start()
	tc.Eventually(t, "all are up", func() bool { return !strings.Contains(s.Run("status"), "down") })
	equal(t, s.after(1, 0).Rules, rules)
	// A server is up a moment before it has named its job types.
	tc.Eventually(t, "a new job is helped", func() bool {
		s.read(s.job(2, "j"), 0, 1)
		return slices.Contains(s.where(1).Cached, "s2")
	})

	s.Servers[1].Stop()
	tc.Check(t, os.WriteFile(filepath.Join(s.Dir, "s1", "prefetch.rules"), []byte("rubbish"), 0o600))
	equal(t, strings.Contains(s.Servers[1].Start().Output(), "it is no rule base"), true)
}

func TestAFileThatIsReadOftenGetsACopy(t *testing.T) {
	s := newSite(t, 2, "--prefetch", "history")
	job := s.job(1, "j")
	for range 4 {
		f := tc.Must(job.Open(t.Context(), name(1)))(t)
		tc.Must(f.Read(make([]byte, 100)))(t)
		tc.Check(t, f.Close())
	}
	for i := range 3 {
		equal(t, s.where(0).Cached, nil)
		s.read(job, 0, 1)
		s.after(1, 4+i+1)
	}
	s.awaitCopy(0, "s1")
	s.read(job, 0, 1)
	equal(t, s.after(1, 8), status{Opens: 8, FrequentHits: 1})
	equal(t, s.where(1).Cached, nil)
}

func TestGetWarmsUpATree(t *testing.T) {
	s := newSite(t, 2, "--prefetch-pool", "10M")
	s.Run("mkdir", "/t/deep")
	s.Run("policy", "set", "/t/deep", "chunk_size=1MiB")
	tc.Check(t, s.writer.WriteFile(t.Context(), "/t/deep/empty", nil, 0o644))
	tc.Check(t, s.writer.WriteFile(t.Context(), "/t/deep/fresh", tc.Bytes(1, 6<<20), 0o644))
	got := decode[struct {
		Files  int
		Cached int `json:"cached_bytes"`
		Local  int `json:"local_bytes"`
	}](s, "prefetch", "get", "--near", "s1", "/t")
	equal(t, []int{got.Files, got.Cached + got.Local}, []int{files + 2, files*fileSize + 6<<20})
	job := s.job(1, "j")
	s.read(job, 0, files)
	tc.Same(t, "fresh", tc.Must(job.ReadFile(t.Context(), "/t/deep/fresh"))(t), tc.Bytes(1, 6<<20))
	equal(t, s.after(1, 0).Useful, got.Cached)

	tc.Check(t, s.writer.WriteFile(t.Context(), "/t/deep/large", tc.Bytes(1, 30<<20), 0o644))
	writing := tc.Must(s.writer.OpenFile(t.Context(), name(0), os.O_RDWR|os.O_SYNC, 0))(t)
	tc.Must(writing.Write([]byte("x")))(t)
	for line, want := range map[string]string{
		"prefetch get --near s1 /t/deep":         "1 raise its --prefetch-pool",
		"prefetch get --near s1 /t/0":            "1 is being written",
		"prefetch get /absent":                   "1 no such file",
		"prefetch get --near nobody /t":          "1 no gfsd is named",
		"prefetch rules --limit 0":               "2 --limit must be",
		"gfsd --dir /dev/null --prefetch much":   "2 off, history, paper and extended",
		"up --dir /dev/null --prefetch-alpha 2":  "2 from 0.5 to 1",
		"bench prefetch --prefetch-m1 4":         "2 --prefetch-m2 above it",
		"bench prefetch --trace " + s.ConfigFile: "1 this is no trace",
	} {
		if _, stderr, status := s.Try(strings.Fields(line)...); fmt.Sprint(status) != want[:1] || !strings.Contains(stderr, want[2:]) {
			t.Errorf("furrow %s: status %d, %s", line, status, stderr)
		}
	}
}

func TestUsersSeeAndFetchOnlyWhatTheyMay(t *testing.T) {
	tc.NeedRoot(t)
	s := newSite(t, 2)
	s.Run("mkdir", "/hidden")
	tc.Check(t, s.writer.Chmod(t.Context(), "/hidden", 0o711))
	s.read(s.job(1, "j"), 0, 4)
	s.after(1, 4)
	s.Run("mv", name(3), "/hidden/secret")
	tc.Check(t, s.writer.Chmod(t.Context(), name(2), 0o600))
	config := filepath.Join(s.Dir, "open.toml")
	tc.Check(t, os.WriteFile(config, tc.Must(os.ReadFile(s.ConfigFile))(t), 0o644))
	asUser := func(args ...string) string {
		cmd := exec.Command(tc.Binary(), append(args, "--config", config)...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 1234}}
		out, _ := cmd.CombinedOutput()
		return string(out)
	}
	if out := asUser("prefetch", "rules"); strings.Contains(out, "secret") || strings.Count(out, "->") != 1 || len(s.rules("j")) != 4 {
		t.Errorf("a user sees:\n%s", out)
	}
	equal(t, strings.Contains(asUser("prefetch", "get", "--near", "s1", name(2)), "permission denied"), true)
	equal(t, s.where(2).Cached, nil)
	s.Run("prefetch", "get", "--near", "s1", name(2))
	equal(t, strings.Contains(asUser("cat", "--near", "s1", name(2)), "permission denied"), true)
}

func TestStubsAreRecalledAheadOfTheJobEvenOnOneServer(t *testing.T) {
	s, bucket := newSite(t, 1), testbucket.Start(t)
	s.Run("cloud", "add", "/t", testbucket.URL("t"), "--endpoint", bucket.Endpoint, "--window", "24h")
	s.Run("cloud", "sync", "/t")
	s.read(s.job(0, "j"), 0, files)
	s.after(0, files)
	s.Run("cloud", "release", "/t")
	s.read(s.job(0, "j"), 0, 1)
	tc.Eventually(t, "the next files are back", func() bool { return len(s.where(1).Replicas)+len(s.where(3).Replicas) == 2 })
	equal(t, s.where(files-1).Replicas, nil)
	s.Run("prefetch", "get", "/t")
	equal(t, s.where(files-1).Replicas, []string{"s0"})
}
