package install

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/furrowfs/furrow/internal/testcluster"
)

var full = flag.Bool("full", false, "let go install compile, and not just resolve")

const module = "github.com/furrowfs/furrow"

// TestFromAGitURL uses the tree as others would: as a module, fetched by git.
func TestFromAGitURL(t *testing.T) {
	if !isolated(t) {
		return
	}
	dir, cache := scratch(t), strings.TrimSpace(sh(t, "go env GOMODCACHE"))
	for name, value := range map[string]string{
		"GIT_CONFIG_GLOBAL": dir + "/gitconfig", "GIT_AUTHOR_DATE": "@0 +0000", "GIT_COMMITTER_DATE": "@0 +0000", "GOBIN": dir, "GOFLAGS": "-mod=mod",
		"GOPROXY": "file://" + cache + "/cache/download", "GONOPROXY": module, "GOSUMDB": "off", "FURROW_CONFIG": dir + "/data/cluster.toml",
	} {
		t.Setenv(name, value)
	}
	// The overlay keeps this version out of the real module cache. It has no tag: the
	// build cache takes a version to mean one content, which only a commit's hash does.
	sh(t, `git config --global url.file://%[1]s/repo.insteadOf https://%[2]s; git config --global user.name test; git config --global user.email test
		git init -q --bare %[1]s/repo; cd ../..; export GIT_DIR=%[1]s/repo GIT_WORK_TREE=.; git add -A; git commit -qm tree
		mkdir %[1]s/{upper,work,example}; mount -t overlay overlay -o lowerdir=%[3]q,upperdir=%[1]s/upper,workdir=%[1]s/work %[3]q`, dir, module, cache)
	binary := Binary()
	if *full {
		binary = filepath.Join(dir, "furrow")
		contains(t, sh(t, "cd /; go install %s/cmd/furrow@latest; %s version", module, binary), "furrow v0.0.0-")
	} else {
		sh(t, "cd /; go install -n %s/cmd/furrow@latest", module)
	}
	NewProcess(t, binary, "up", "--dir", dir+"/data", "--mount", dir+"/mnt").Start()

	program := `package main
import ("context"; "log"; "` + module + `/client")
func main() { if err := run(context.Background()); err != nil { log.Fatal(err) } }
func run(ctx context.Context) error {
` + blocks(t, "README.md", "go")[0] + "}\n"
	Check(t, os.WriteFile(dir+"/example/main.go", []byte(program), 0o644))
	linked := sh(t, "cd %s/example; go mod init example; go get %s/client@latest; go build; ./example; go version -m example", dir, module)
	for _, heavy := range []string{"pebble", "etcd", "pgx", "aws", "go-fuse", "gonum", "prometheus"} {
		if strings.Contains(linked, heavy) {
			t.Errorf("a client links %s", heavy)
		}
	}
	if got := sh(t, "cat %s/mnt/greeting", dir); got != "hello" {
		t.Errorf("the mount shows %q", got)
	}
}
