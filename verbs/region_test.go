package verbs

import (
	"errors"
	"testing"
)

func TestLocate(t *testing.T) {
	all := make([]byte, 30)
	r := &Region{buf: all[10:20], rkey: 7}
	if got, want := r.Remote(all[13:20]), (Remote{uint64(address(all)) + 13, 7}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	for _, part := range [][2]int{{0, 5}, {9, 11}, {19, 21}, {20, 21}, {10, 21}, {0, 30}} {
		if _, err := r.locate(all[part[0]:part[1]]); !errors.Is(err, errOutside) {
			t.Errorf("bytes %v of a region over [10 20]: got %v", part, err)
		}
	}
}

func TestRegisterRefusesBadArguments(t *testing.T) {
	d, err := newDevice("ib", new(fakeAdapter)).NewDomain()
	ok(t, err)
	closeAtEnd(t, d)
	_, err = d.Register(nil, Local)
	wantError(t, err, "cannot be empty")
	_, err = d.Alloc(1, 0x80)
	wantError(t, err, "unknown access")
	_, err = d.Alloc(-1, Local)
	wantError(t, err, "allocate -1 B")
}
