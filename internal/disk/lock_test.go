package disk

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestALockEndsThoughAChildHasItsDescriptor(t *testing.T) {
	dir := t.TempDir()
	for range 2 {
		held, err := Lock(dir)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Lock(dir); err == nil {
			t.Error("it was locked twice")
		}
		inherited, err := unix.Dup(int(held.(lock).dir.Fd()))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { unix.Close(inherited) })
		if err := held.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
