package tools

import (
	"os"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

func TestGit(t *testing.T) {
	onTwoMounts(t, []string{"git"}, func(t *testing.T, a, b string) {
		run(t, a, `
git init -q -b main repo; cd repo
for round in 1 2 3; do
	for i in $(seq 30); do mkdir -p d$((i % 5)); seq $((i * round * 50)) > d$((i % 5))/f$i; done
	git add .; git commit -qm "round $round"
done
git checkout -qb side HEAD~; git mv d0 moved; ln -s moved link; git add .; git commit -qm side
git checkout -q main; git merge -q --no-edit side; git gc -q`)
		expect(t, b+"/repo", `git fsck --strict --no-dangling; git status --porcelain; git rev-list --count HEAD; tail -n1 link/f30`, "5\n4500")
		run(t, b, `git clone -q repo clone; cd clone; echo new > new; git add .; git commit -qm new; git push -q origin HEAD:pushed`)
		expect(t, a+"/repo", `git merge -q pushed; git fsck --strict --no-dangling; git status --porcelain; cat new`, "new")
	})
}

func TestPythonVenv(t *testing.T) {
	onTwoMounts(t, []string{"python3"}, func(t *testing.T, a, b string) {
		if _, err := try("/", `python3 -c 'import ensurepip'`); err != nil {
			tc.Missing(t, "python3-venv")
		}
		run(t, a, `python3 -m venv env`)
		expect(t, b, `env/bin/python -c 'import os, pip; print(pip.__file__.startswith(os.getcwd()))'`, "True")
		expect(t, b, `env/bin/python -m pip --isolated --disable-pip-version-check --no-cache-dir check`, "No broken requirements found.")
		expect(t, b, `rm -r env; ls`, "")
	})
}

func TestGoBuild(t *testing.T) {
	onTwoMounts(t, []string{"go"}, func(t *testing.T, a, b string) {
		tc.Check(t, os.MkdirAll(a+"/hello/tmp", 0o755))
		tc.Check(t, os.WriteFile(a+"/hello/go.mod", []byte("module hello\n"), 0o644))
		for _, word := range []string{"first", "second"} {
			tc.Check(t, os.WriteFile(a+"/hello/main.go", []byte(`package main; import "fmt"; func main() { fmt.Println("`+word+`") }`), 0o644))
			// With its work directory on the mount, the linker maps its output there.
			run(t, a+"/hello", `GOTMPDIR=$PWD/tmp GOWORK=off go build -buildvcs=false`)
			expect(t, b, `hello/hello`, word)
		}
	})
}
