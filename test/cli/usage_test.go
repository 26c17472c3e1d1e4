package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestWrongUsageIsStatus2(t *testing.T) {
	t.Parallel()
	s, dir := using(t, ""), filepath.Join(t.TempDir(), "unused")
	for line, want := range map[string]string{
		"":                                 "name a command",
		"stauts":                           "did you mean stat or status?",
		"help policy nope":                 `unknown command "nope"`,
		"policy":                           "name a command",
		"ls":                               "--config or FURROW_CONFIG",
		"ls --colour":                      "--colour",
		"ls --log-level loud":              "debug, info, warn, error",
		"ls a b":                           `unexpected argument "b"`,
		"put a":                            "put needs 2 arguments",
		"put --transport pigeon a b":       "auto, shm, rdma, tcp",
		"put --jobs 0 a b":                 "--jobs must be",
		"up":                               "--dir is required",
		"up --dir DIR --servers 0":         "--servers must be",
		"up --dir DIR/data --mount DIR":    "cannot lie under --mount",
		"gfmd --dir DIR --listen 7601":     "is not HOST:PORT",
		"gfsd --dir DIR --capacity plenty": "is not a size",
		"up --dir DIR --snapshot-space 0":  "must be above 0",
		"mount -o fast DIR":                "direct_io",
		"policy set / replicas=0":          "give a number from 1",
		"policy set / chunk_size=4k":       "from 1MiB to 1GiB",
		"policy set / encoding=morse":      "compressed",
		"policy set / copies=2":            "replicas=N",
		"quota set / bytes=0":              "above 0",
		"quota set / files=0":              "above 0",
		"quota set / files=-1":             "give a number",
	} {
		s.fails(2, want, strings.Fields(strings.ReplaceAll(line, "DIR", dir))...)
	}
	if _, err := os.Stat(dir); err == nil {
		t.Error("a refused command made its directory")
	}
}

func TestReferenceNamesEveryCommandAndFlag(t *testing.T) {
	t.Parallel()
	s, reference := using(t, ""), string(tc.Must(os.ReadFile("../../docs/commands.md"))(t))
	commands, flags := regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`), regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[a-z-]+)`)
	options := regexp.MustCompile(`(?m)^  ([a-z_]+=)`)
	var visit func(path ...string)
	visit = func(path ...string) {
		help := s.ok(append(path, "--help")...)
		for _, m := range append(flags.FindAllStringSubmatch(help, -1), options.FindAllStringSubmatch(help, -1)...) {
			if !strings.Contains(reference, m[1]) {
				t.Errorf("%s of %v is not in the reference", m[1], path)
			}
		}
		for _, m := range commands.FindAllStringSubmatch(help, -1) {
			below := slices.Concat(path, m[1:2])
			if !strings.Contains(reference, "`"+strings.Join(below, " ")) {
				t.Errorf("%v is not in the reference", below)
			}
			if m[1] != "bench" && m[1] != "completion" && m[1] != "help" {
				visit(below...)
			}
		}
	}
	visit()
}

func TestBuildWithoutCgoSaysThatRDMAWasLeftOut(t *testing.T) {
	tc.NeedCommands(t, "go")
	s := spawn(t, tc.Flags{})
	binary := filepath.Join(t.TempDir(), "furrow")
	build := exec.Command("go", "build", "-ldflags", "-s -w", "-o", binary, "github.com/furrowfs/furrow/cmd/furrow")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	contains(t, string(tc.Must(exec.Command(binary, "version").Output())(t)), "RDMA", "left out", "CGO_ENABLED=1")
	s.write("/f", []byte("data"))
	equal(t, string(tc.Must(exec.Command(binary, "cat", "--config", s.ConfigFile, "/f").Output())(t)), "data")
	named := exec.Command(binary, "cat", "--config", s.ConfigFile, "--transport", "rdma", "/f")
	out, _ := named.CombinedOutput()
	equal(t, named.ProcessState.ExitCode(), 1)
	contains(t, string(out), "left out")
}
