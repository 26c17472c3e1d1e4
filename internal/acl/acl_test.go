package acl

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
)

var (
	owner, group = entry{tagOwner, all, noID}, entry{tagOwningGroup, Read, noID}
	mask, other  = entry{tagMask, Read | Write, noID}, entry{tagOther, Execute, noID}
)

func TestParseReadsWhatLinuxWrites(t *testing.T) {
	// user::rw- user:1000:r-- group::--- mask::r-- other::---
	raw := []byte("\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x04\x00\xe8\x03\x00\x00" +
		"\x04\x00\x00\x00\xff\xff\xff\xff" + "\x10\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff")
	a, err := Parse(raw)
	if err != nil || !a.Extended() || a.Mode() != 0o640 || !bytes.Equal(a.Bytes(), raw) {
		t.Fatalf("got %v, %v", a, err)
	}
	if a, err := Parse(raw[:headerSize]); err != nil || a.Bytes() != nil {
		t.Errorf("a bare header: %v, %v", a, err)
	}
	if _, err := Parse([]byte{1, 0, 0, 0}); !errors.Is(err, syscall.EOPNOTSUPP) {
		t.Errorf("another version: %v", err)
	}
}

func TestParseRefuses(t *testing.T) {
	for name, raw := range map[string][]byte{
		"cut short":      ACL{owner, group, other}.Bytes()[:27],
		"no other":       ACL{owner, group}.Bytes(),
		"out of order":   ACL{group, owner, other}.Bytes(),
		"two owners":     ACL{owner, owner, group, other}.Bytes(),
		"no mask":        ACL{owner, {tagUser, Read, 5}, group, other}.Bytes(),
		"unknown tag":    ACL{owner, {3, Read, 5}, group, mask, other}.Bytes(),
		"unknown rights": ACL{{tagOwner, 8, noID}, group, other}.Bytes(),
	} {
		if _, err := Parse(raw); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSetModeChangesTheMaskIfThereIsOne(t *testing.T) {
	plain, masked := ACL{owner, group, other}, ACL{owner, group, mask, other}
	for mode := range uint32(0o1000) {
		plain.SetMode(mode | 0o4000)
		masked.SetMode(mode)
		if plain.Mode() != mode || masked.Mode() != mode || masked[1] != group {
			t.Fatalf("mode %o gave %v and %v", mode, plain, masked)
		}
	}
}

// The reference is the access check algorithm of acl(5).
func TestAllowsFollowsTheManual(t *testing.T) {
	const namedUser, fileGroup, namedGroup = 5, 10, 11
	r := rand.New(rand.NewPCG(1, 1))
	perm := func() Perm { return Perm(r.IntN(8)) }
	for range 20000 {
		user, owning, named, limit, rest, want := perm(), perm(), perm(), perm(), perm(), perm()
		a := ACL{owner, {tagUser, user, namedUser}, {tagOwningGroup, owning, noID}, {tagGroup, named, namedGroup}, {tagMask, limit, noID}, {tagOther, rest, noID}}
		uid, in := namedUser+r.Uint32N(3), map[uint32]bool{fileGroup: r.IntN(2) == 0, namedGroup: r.IntN(2) == 0}
		var offers []Perm
		if in[fileGroup] {
			offers = append(offers, owning&limit)
		}
		if in[namedGroup] {
			offers = append(offers, named&limit)
		}
		if uid == namedUser {
			offers = []Perm{user & limit}
		} else if offers == nil {
			offers = []Perm{rest}
		}
		allowed := slices.ContainsFunc(offers, func(p Perm) bool { return p&want == want })
		if a.Allows(want, uid, fileGroup, func(gid uint32) bool { return in[gid] }) != allowed {
			t.Fatalf("%v, uid %d in %v wants %o: should be %t", a, uid, in, want, allowed)
		}
	}
}
