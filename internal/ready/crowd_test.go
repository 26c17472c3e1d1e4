package ready

import (
	"os"
	"path/filepath"
	"testing"
)

func TestACrowdIsCountedAgainstTheHostsProcessors(t *testing.T) {
	if h := thisHost(); h.load == nil || h.processors < 1 {
		t.Errorf("this host is %+v", h)
	}
	for line, want := range map[string]bool{"0.10 0.20 0.30 8/90 47\n": false, "0.10 0.20 0.30 9/90 47\n": true, "99 99 99 1/900 47\n": false, "": false} {
		name := filepath.Join(t.TempDir(), "loadavg")
		if err := os.WriteFile(name, []byte(line), 0o600); err != nil {
			t.Fatal(err)
		}
		load, err := os.Open(name)
		if err != nil {
			t.Fatal(err)
		}
		if got := (host{load, 2}).crowded(); got != want {
			t.Errorf("%q: got %v", line, got)
		}
		load.Close()
	}
	if (host{}).crowded() {
		t.Error("an unknown host is crowded")
	}
}
