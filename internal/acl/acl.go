// Package acl evaluates POSIX access control lists, in the form that Linux
// gives them in extended attributes.
package acl

import (
	"encoding/binary"
	"slices"
	"syscall"
)

// The attributes that hold ACLs.
const (
	AccessName  = "system.posix_acl_access"
	DefaultName = "system.posix_acl_default"
)

// Perm is a set of the bits below.
type Perm uint16

// The permissions.
const (
	Execute Perm = 1 << iota
	Write
	Read
	all = Read | Write | Execute
)

type tag uint16

const (
	tagOwner tag = 1 << iota
	tagUser
	tagOwningGroup
	tagGroup
	tagMask
	tagOther
)

const (
	version    = 2
	headerSize = 4
	entrySize  = 8
	noID       = 1<<32 - 1
)

type entry struct {
	tag  tag
	perm Perm
	id   uint32
}

// ACL is a valid list, or empty.
type ACL []entry

// Parse checks and decodes an attribute's value.
func Parse(b []byte) (ACL, error) {
	if len(b) == 0 {
		return nil, nil
	}
	if len(b) < headerSize || (len(b)-headerSize)%entrySize != 0 {
		return nil, syscall.EINVAL
	}
	if binary.LittleEndian.Uint32(b) != version {
		return nil, syscall.EOPNOTSUPP
	}
	var a ACL
	var seen, last tag
	for raw := range slices.Chunk(b[headerSize:], entrySize) {
		e := entry{tag(binary.LittleEndian.Uint16(raw)), Perm(binary.LittleEndian.Uint16(raw[2:])), binary.LittleEndian.Uint32(raw[4:])}
		named := e.tag == tagUser || e.tag == tagGroup
		known := e.tag != 0 && e.tag <= tagOther && e.tag&(e.tag-1) == 0
		if !known || e.perm > all || e.tag < last || e.tag == last && !named {
			return nil, syscall.EINVAL
		}
		if !named {
			e.id = noID
		}
		a, seen, last = append(a, e), seen|e.tag, e.tag
	}
	const required = tagOwner | tagOwningGroup | tagOther
	if len(a) > 0 && (seen&required != required || seen&(tagUser|tagGroup) != 0 && seen&tagMask == 0) {
		return nil, syscall.EINVAL
	}
	return a, nil
}

// Bytes is the inverse of Parse.
func (a ACL) Bytes() []byte {
	if len(a) == 0 {
		return nil
	}
	b := binary.LittleEndian.AppendUint32(nil, version)
	for _, e := range a {
		b = binary.LittleEndian.AppendUint16(b, uint16(e.tag))
		b = binary.LittleEndian.AppendUint16(b, uint16(e.perm))
		b = binary.LittleEndian.AppendUint32(b, e.id)
	}
	return b
}

// Extended reports whether a says more than the mode bits can.
func (a ACL) Extended() bool { return len(a) > 3 }

// classes returns the entries that the owner, group and other bits mirror.
// Entries are sorted, so the second to last is the mask if there is one.
func (a ACL) classes() [3]*entry { return [3]*entry{&a[0], &a[len(a)-2], &a[len(a)-1]} }

// Mode returns the nine permission bits that mirror a.
func (a ACL) Mode() uint32 {
	var mode uint32
	for _, e := range a.classes() {
		mode = mode<<3 | uint32(e.perm)
	}
	return mode
}

// SetMode changes a as chmod does.
func (a ACL) SetMode(mode uint32) {
	for i, e := range a.classes() {
		e.perm = Perm(mode>>(6-3*i)) & all
	}
}

// Allows decides for a user who is not the file's owner.
func (a ACL) Allows(want Perm, uid, fileGID uint32, inGroup func(gid uint32) bool) bool {
	mask, matched := a.classes()[1].perm, false
	for _, e := range a {
		switch {
		case e.tag == tagUser && e.id == uid:
			return e.perm&mask&want == want
		case e.tag == tagOwningGroup && inGroup(fileGID), e.tag == tagGroup && inGroup(e.id):
			if matched = true; e.perm&want == want {
				return mask&want == want
			}
		}
	}
	return !matched && a[len(a)-1].perm&want == want
}
