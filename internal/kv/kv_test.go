package kv

import "testing"

func TestPrefixEnd(t *testing.T) {
	for prefix, want := range map[string]string{"a": "b", "a\x00": "a\x01", "a\xff\xff": "b", "\xff\xfe": "\xff\xff"} {
		given := []byte(prefix)
		if got := PrefixEnd(given); string(got) != want || string(given) != prefix {
			t.Errorf("PrefixEnd(%q) = %q, and left its argument as %q", prefix, got, given)
		}
	}
}
