//go:build cgo

package verbs

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestABI(t *testing.T) {
	compile := func(args ...string) ([]byte, error) {
		cc := append(strings.Fields(cmp.Or(os.Getenv("CC"), "cc")), "-fsyntax-only")
		return exec.Command(cc[0], append(cc[1:], args...)...).CombinedOutput()
	}
	if out, err := compile("-include", "infiniband/verbs.h", "-xc", os.DevNull); err != nil {
		t.Skipf("needs the real header, from libibverbs-dev: %v\n%s", err, out)
	}
	if out, err := compile("testdata/abi.c"); err != nil {
		t.Fatalf("abi.h disagrees with <infiniband/verbs.h>: %v\n%s", err, out)
	}
}

func TestMissingLibrary(t *testing.T) {
	err := load("libibverbs-absent.so.1")
	if !errors.Is(err, ErrUnavailable) {
		t.Fatalf("got %v, want ErrUnavailable", err)
	}
	wantError(t, err, "libibverbs-absent.so.1")
	wantError(t, err, "install rdma-core")
}
