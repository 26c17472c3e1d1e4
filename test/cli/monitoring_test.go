package cli

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

var withMetrics = []string{"--metrics", ":0"}

func (s shell) mountWithMetrics() (*tc.Process, string) {
	on := mountPoint(s.t, s.Dir)
	tc.Check(s.t, os.Mkdir(on, 0o755))
	return tc.NewProcess(s.t, tc.Binary(), "mount", "--config", s.ConfigFile, "--metrics", ":0", "-o", "direct_io,timeout=2s", on).Start(), on
}

// reaches waits for a value, as a call is counted after its reply.
func reaches(t *testing.T, p *tc.Process, want float64, name string, labels ...string) {
	t.Helper()
	var got float64
	tc.Eventually(t, fmt.Sprint(name, labels, " is ", want), func() (found bool) {
		got, found = p.Scrape().Sum(name, labels...)
		return found && (got == want || got > want && want > 0)
	})
	if got != want {
		t.Errorf("%s%v is %v, want %v", name, labels, got, want)
	}
}

func TestMetricsCountWhatHappens(t *testing.T) {
	const size = 3 << 20
	s := spawn(t, tc.Flags{Meta: withMetrics, Data: withMetrics})
	mount, on := s.mountWithMetrics()
	data := s.Servers[0]
	tc.Check(t, os.WriteFile(on+"/f", tc.Bytes(1, size), 0o644))
	s.ok("cat", "--transport", "tcp", "/f")
	s.fails(1, "no such file", "stat", "/none")
	reaches(t, mount, size, "mount_call_bytes_total", `call="write"`)
	reaches(t, mount, 1, "mount_calls_total", `call="create"`)
	reaches(t, mount, 1, "mount_call_seconds_bucket", `call="create"`, `le="+Inf"`)
	reaches(t, mount, 1, "mount_links", `transport="shm"`)
	reaches(t, mount, size, "mount_payload_bytes_total", `transport="shm"`)
	reaches(t, data, size, "gfsd_call_bytes_total", `call="write"`, `gfsd="s0"`)
	reaches(t, data, size, "gfsd_payload_bytes_total", `transport="tcp"`, `direction="sent"`)
	reaches(t, s.Meta, 0, "gfmd_call_failures_total", `call="lookup"`)
	reaches(t, s.Meta, 1, "cluster_gfsd_up", `gfsd="s0"`)

	data.Stop()
	reaches(t, s.Meta, 0, "cluster_gfsd_up", `gfsd="s0"`)
	if _, err := os.ReadFile(on + "/f"); err == nil {
		t.Fatal("a file was read without its server")
	}
	reaches(t, mount, 1, "mount_call_failures_total", `call="read"`)
	reaches(t, mount, 0, "mount_links")
}

func TestDashboardAlertsAndDocsNameOnlyMetricsThatExist(t *testing.T) {
	t.Parallel()
	s3, dir := testbucket.Start(t), tc.TempDir(t, true)
	on := mountPoint(t, dir)
	up := withEnvironment(tc.NewProcess(t, tc.Binary(), "up", "--dir", dir+"/data", "--mount", on, "--servers", "2", "--metrics", ":0"),
		"AWS_ACCESS_KEY_ID="+testbucket.AccessKey, "AWS_SECRET_ACCESS_KEY="+testbucket.SecretKey).Start()
	tc.Check(t, os.Mkdir(on+"/t", 0o755))
	tc.Check(t, os.WriteFile(on+"/f", []byte("data"), 0o644))
	using(t, dir+"/data/cluster.toml").ok("cloud", "add", "/t", "s3://"+testbucket.Name+"/p", "--endpoint", s3.Endpoint)
	tc.Eventually(t, "the chunks are surveyed", func() bool { _, found := up.Scrape().Sum("cluster_chunks"); return found })
	samples := up.Scrape()
	samples.CheckQueries(t, false)

	_, table, _ := strings.Cut(string(tc.Must(os.ReadFile("../../docs/monitoring.md"))(t)), "| Metric |")
	for _, row := range regexp.MustCompile("(?m)^\\| (`.*?) \\|").FindAllStringSubmatch(table, -1) {
		for name := range strings.SplitSeq(strings.NewReplacer("`", "", "DAEMON", "gfsd", "call_seconds", "call_seconds_sum").Replace(row[1]), ", ") {
			if _, found := samples.Sum(name); !found && !strings.HasPrefix(name, "rdma_") {
				t.Errorf("the docs name %s, which is not served", name)
			}
		}
	}
}

func TestHealthChecksAndProfiles(t *testing.T) {
	s := spawn(t, tc.Flags{Meta: []string{"--metrics", ":0", "--pprof", "--server-lease", "1s"}, Data: withMetrics})
	mount, _ := s.mountWithMetrics()
	says := func(p *tc.Process, path string, status int, text string) {
		t.Helper()
		tc.Eventually(t, p.Args[1]+path+" says "+text, func() bool {
			got, body := p.Get(path)
			return got == status && strings.Contains(body, text)
		})
	}
	for _, p := range []*tc.Process{s.Meta, s.Servers[0], mount} {
		says(p, "/readyz", http.StatusOK, "ready")
	}
	says(s.Meta, "/debug/pprof/goroutine?debug=1", http.StatusOK, "goroutine profile")
	says(s.Meta, "/debug/pprof/cmdline", http.StatusNotFound, "")
	says(mount, "/debug/pprof/", http.StatusNotFound, "")
	s.fails(2, "--pprof needs --metrics", "gfsd", "--dir", s.Dir+"/x", "--pprof")

	s.Meta.Stop()
	late := tc.NewProcess(t, tc.Binary(), "gfsd", "--config", s.ConfigFile, "--dir", s.Dir+"/late", "--metrics", ":0")
	late.Launch()
	says(late, "/healthz", http.StatusOK, "ok")
	says(late, "/readyz", http.StatusServiceUnavailable, "starting")
	says(s.Servers[0], "/readyz", http.StatusServiceUnavailable, `gfsd "s0" has no lease`)
	says(mount, "/readyz", http.StatusServiceUnavailable, "out of touch with gfmd")
	reaches(t, mount, 0, "ready")
	s.Meta.Start()
	for _, p := range []*tc.Process{late, s.Servers[0], mount} {
		says(p, "/readyz", http.StatusOK, "ready")
	}
}

func TestMountInTheBackgroundServesMetrics(t *testing.T) {
	s := spawn(t, tc.Flags{})
	on := mountPoint(t, s.Dir)
	tc.Check(t, os.Mkdir(on, 0o755))
	// While this holds the port at one address of loopback, it is free at another.
	held := tc.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer held.Close()
	s.fails(1, "address already in use", "mount", "--daemon", "--metrics", held.Addr().String(), on)
	address := strings.Replace(held.Addr().String(), "127.0.0.1", "127.0.0.2", 1)
	s.ok("mount", "--daemon", "--metrics", address, on)
	reply := tc.Must(http.Get("http://" + address + "/readyz"))(t)
	defer reply.Body.Close()
	equal(t, reply.StatusCode, http.StatusOK)
}

func TestStatusShowsClientsAndEveryLink(t *testing.T) {
	s := spawn(t, tc.Flags{})
	s.AddServer("--transport", "tcp")
	s.ok("policy", "set", "/", "replicas=2")
	c := tc.Dial(t, s.ConfigFile, &client.Options{Near: "s0"})
	tc.Check(t, c.WriteFile(t.Context(), "/f", tc.Bytes(1, 1<<20), 0o644))
	f := tc.Must(c.Open(t.Context(), "/f"))(t)
	defer f.Close()
	me := regexp.MustCompile(fmt.Sprintf(`cli\.test\[%d\] +up +1 +0 +s0 +shm \(`, os.Getpid()))
	for range 2 {
		tc.Eventually(t, "the client has reported", func() bool { return me.MatchString(s.ok("status")) })
		s.Meta.Stop()
		s.Meta.Start()
	}
	tc.Eventually(t, "all is back", func() bool {
		out := s.ok("status", "--all")
		return me.MatchString(out) && regexp.MustCompile(`(?m)^s0 +s1 +tcp \(.*started with transport tcp`).MatchString(out)
	})
	contains(t, s.ok("status", "--json"), `"open_files":1,"locks":0,"links":[{"servers":["s0"],"transport":"shm","reason":"`, `"links":[{"servers":["s1"],"transport":"tcp"`)
}

func TestTopFollowsTheLoad(t *testing.T) {
	s := spawn(t, tc.Flags{Servers: 2})
	s.ok("policy", "set", "/", "replicas=2")
	top := tc.NewProcess(t, tc.Binary(), "top", "--config", s.ConfigFile, "--json", "--interval", "100ms")
	top.Launch()
	shows := func(pattern string) {
		t.Helper()
		tc.Eventually(t, "top shows "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(top.Output()) })
	}
	shows(`"name":"s1","error":""`)
	s.write("/f", tc.Bytes(1, 1<<20))
	s.ok("cat", "/f")
	for _, kind := range []string{"read", "written", "replicated"} {
		shows(`"` + kind + `_bytes_per_second":[1-9]`)
	}
	shows(`"name":"write","to":"gfsd","bytes_per_second":[1-9][^}]*"p99_seconds":[0-9.]*[1-9]`)
	s.Servers[1].Stop()
	shows(`"name":"s1","error":"down"`)
	contains(t, s.ok("top", "--count", "1", "--interval", "100ms"), "SERVER", "P99", "down")
	s.Meta.Stop()
	shows(`"name":"gfmd","error":"no answer"[^}]*},{"name":"s0","error":""`)
	stopsCleanly(t, top, syscall.SIGINT)
	s.fails(2, "--interval must be", "top", "--interval", "0s")
}
