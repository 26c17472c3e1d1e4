package cli

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func settingsFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "furrow.toml")
	tc.Check(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

func withEnvironment(p *tc.Process, variables ...string) *tc.Process {
	p.Prepare = func(cmd *exec.Cmd) { cmd.Env = append(os.Environ(), variables...) }
	return p
}

func TestSettingsComeFromFileEnvironmentAndFlags(t *testing.T) {
	t.Parallel()
	dir := tc.TempDir(t, true)
	text := fmt.Sprintf(`config = "%[1]s/meta/cluster.toml"
capacity = "1G"
domain = "top"
[gfmd]
dir = "%[1]s/meta"
listen = "127.0.0.1:0"
min_replicas = 1
[gfsd]
dir = ["%[1]s/é1", "%[1]s/é2"]
name = "file"
domain = "table"
transport = "shm"
floor = 1_000
`, dir)
	saved := tc.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n")))(t)
	file := settingsFile(t, saved)
	tc.NewProcess(t, tc.Binary(), "gfmd", "--settings", file).Start()
	data := withEnvironment(tc.NewProcess(t, tc.Binary(), "gfsd", "--transport", "tcp"),
		"FURROW_SETTINGS="+file, "FURROW_NAME=shared", "FURROW_GFSD_NAME=own", "FURROW_TRANSPORT=rdma", "FURROW_GFSD_CAPACTY=5G", "FURROW_GFMD_PORT=x").Start()
	contains(t, data.Output(), "ready: gfsd own on", ", own-2 on", "did you mean FURROW_GFSD_CAPACITY?")
	equal(t, strings.Count(data.Output(), "did you mean"), 1)
	tc.Must(os.Stat(dir + "/é2"))(t)
	contains(t, using(t, dir+"/meta/cluster.toml").ok("status", "--json"), `"domain":"table"`, `"total_bytes":1073741824`, `"transport":"tcp"`)
}

func TestMistakesInSettingsGetTheirLine(t *testing.T) {
	t.Parallel()
	s, dir := using(t, ""), filepath.Join(t.TempDir(), "unused")
	for _, c := range []struct{ daemon, text, want string }{
		{"gfmd", `lisen = ":1"`, `line 2: unknown key "lisen"; did you mean listen?`},
		{"gfmd", `capacity = "1G"`, `line 2: unknown key "capacity"; it belongs under [gfsd]`},
		{"gfmd", `colour = 1`, "line 2: unknown key \"colour\"; the keys are the flags that furrow gfmd --help lists"},
		{"gfmd", "[gsfd]\nname = 'x'", "line 2: unknown table [gsfd]; did you mean gfsd?"},
		{"gfmd", `repair-after = 5m`, "line 2: put the value in quotes"},
		{"gfmd", `repair-after = 5`, "line 2: repair-after must be a time with its unit"},
		{"gfmd", `listen = 7601`, `line 2: --listen "7601" is not HOST:PORT`},
		{"gfmd", `listen = ["a:1"]`, "line 2: listen takes one value"},
		{"gfmd", `log-level = "debgu"`, "did you mean debug?"},
		{"gfmd", `settings = "/x"`, "line 2: one file of settings cannot name another"},
		{"gfsd", `transport = "rmda"`, `line 2: unknown transport "rmda": choose one of auto, shm, rdma, tcp; did you mean rdma?`},
		{"gfsd", `prefetch = "extnded"`, "did you mean extended?"},
		{"gfsd", `capacity = "1,5G"`, `line 2: capacity: "1,5G" is not a size`},
		{"gfsd", `direct-io = "yes"`, "line 2: direct-io must be true or false"},
		{"up", `options = ["ro", "noexec,direct_oi"]`, `line 2: mount option "direct_oi": unknown; did you mean direct_io?`},
		{"up", `options = "transport=pigeon"`, `line 2: unknown transport "pigeon"`},
	} {
		s.fails(2, c.want, c.daemon, "--dir", dir, "--settings", settingsFile(t, "["+c.daemon+"]\n"+c.text))
	}
	s.fails(2, "give it to --config", "mount", dir, "--settings", settingsFile(t, "version = 1\ngfmd = []"))
	s.fails(2, "no such file", "gfmd", "--settings", dir)
	refused := withEnvironment(tc.NewProcess(t, tc.Binary(), "up", "--dir", dir), "FURROW_SERVERS=0")
	refused.Launch()
	equal(t, refused.Wait(), 2)
	contains(t, refused.Output(), "FURROW_SERVERS: --servers must be")
	if _, err := os.Stat(dir); err == nil {
		t.Error("a refused daemon made its directory")
	}
}

// No count or time may be negative, so this reaches each flag's own check.
func TestEveryNumberInSettingsGetsItsLine(t *testing.T) {
	t.Parallel()
	s := using(t, "")
	for _, daemon := range []string{"gfmd", "gfsd"} {
		for _, m := range regexp.MustCompile(`(?m)^ +--([a-z0-9-]+) (int|float|duration|SIZE|PERCENT) `).FindAllStringSubmatch(s.ok(daemon, "--help"), -1) {
			value := map[bool]string{true: `"-1s"`, false: "-1"}[m[2] == "duration"]
			// A directory that cannot be made stops a daemon whose check is missing.
			s.fails(2, "furrow.toml: line 1: ", daemon, "--dir", "/dev/null/x", "--settings", settingsFile(t, m[1]+" = "+value))
		}
	}
}
