package acl

import (
	"slices"
	"testing"
)

func FuzzParse(f *testing.F) {
	f.Add(ACL{{tagOwner, all, noID}, {tagOwningGroup, Read, noID}, {tagOther, 0, noID}}.Bytes(), uint32(0o640))
	f.Add(ACL{{tagOwner, all, noID}, {tagUser, Write, 7}, {tagOwningGroup, Read, noID}, {tagGroup, all, 8}, {tagMask, Read, noID}, {tagOther, 0, noID}}.Bytes(), uint32(0o700))
	f.Fuzz(func(t *testing.T, raw []byte, mode uint32) {
		list, err := Parse(raw)
		if err != nil || list == nil {
			return
		}
		list.SetMode(mode)
		if again, err := Parse(list.Bytes()); err != nil || !slices.Equal(again, list) || again.Mode() != mode&0o777 {
			t.Fatalf("%v with mode %o came back as %v: %v", list, mode, again, err)
		}
		if mode&0o044 == 0 && list.Allows(Read, 7, 8, func(uint32) bool { return true }) {
			t.Fatalf("%v lets a user read whom mode %o does not", list, mode)
		}
	})
}
