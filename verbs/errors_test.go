package verbs

import "testing"

func TestByteSize(t *testing.T) {
	for n, want := range map[byteSize]string{
		0: "0 B", 1023: "1023 B", 64 << 10: "64 KiB", 3 << 19: "1.5 MiB", 16 << 20: "16 MiB", 1 << 40: "1024 GiB",
	} {
		if got := n.String(); got != want {
			t.Errorf("%d bytes print as %q, want %q", int64(n), got, want)
		}
	}
}
