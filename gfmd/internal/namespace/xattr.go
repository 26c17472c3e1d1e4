package namespace

import (
	"bytes"
	"slices"
	"strings"
	"syscall"

	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/acl"
	"github.com/furrowfs/furrow/internal/pb"
)

const (
	maxXattrValue = 64 << 10
	// maxXattrNames is what listxattr can return.
	maxXattrNames = 64<<10 - 64
	// maxXattrBytes bounds all names and values of one inode.
	maxXattrBytes = 256 << 10

	capabilities = "security.capability"
)

func (o *Op) xattrs(n *record.Inode) *pb.XattrsRecord {
	all := new(pb.XattrsRecord)
	if n.Attr.HasXattrs {
		o.Get(record.XattrsKey(n.Ino()), all)
	}
	return all
}

func (o *Op) putXattrs(n *record.Inode, all *pb.XattrsRecord) {
	if len(all.Xattrs) == 0 {
		o.Delete(record.XattrsKey(n.Ino()))
	} else {
		o.Put(record.XattrsKey(n.Ino()), all)
	}
	n.Attr.HasXattrs = len(all.Xattrs) > 0 || n.AccessAcl != nil || n.DefaultAcl != nil
	n.Changed()
}

func indexOf(all *pb.XattrsRecord, name string) int {
	return slices.IndexFunc(all.Xattrs, func(x *pb.XattrsRecord_Xattr) bool { return string(x.Name) == name })
}

func (o *Op) dropCapabilities(n *record.Inode) {
	if !n.Attr.HasXattrs {
		return
	}
	all := o.xattrs(n)
	if i := indexOf(all, capabilities); i >= 0 {
		all.Xattrs = slices.Delete(all.Xattrs, i, i+1)
		o.putXattrs(n, all)
	}
}

// aclField returns where the inode keeps the ACL of that name; nil for other names.
func aclField(n *record.Inode, name string) *[]byte {
	switch name {
	case acl.AccessName:
		return &n.AccessAcl
	case acl.DefaultName:
		return &n.DefaultAcl
	}
	return nil
}

// mayXattr checks access to an attribute that is no ACL.
func (o *Op) mayXattr(n *record.Inode, name string, want acl.Perm) error {
	hidden := syscall.ENODATA
	if want == acl.Write {
		hidden = syscall.EPERM
	}
	space, rest, _ := strings.Cut(name, ".")
	switch {
	case name == "" || len(name) > MaxName:
		return syscall.ERANGE
	case space == "trusted" && !o.isRoot(), space == "user" && !n.IsRegular() && !n.IsDir():
		return hidden
	case want == acl.Write && space == "security" && !o.isRoot(),
		want == acl.Write && space == "user" && n.IsDir() && n.Attr.Mode&syscall.S_ISVTX != 0 && !o.owns(n):
		return syscall.EPERM
	case space != "security" && space != "system" && !o.allowed(n, want):
		return syscall.EACCES
	case space != "user" && space != "trusted" && space != "security", space == name:
		return syscall.EOPNOTSUPP
	case rest == "" || strings.Contains(name, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

// GetXattr is getxattr.
func (o *Op) GetXattr(q *pb.XattrRequest) (*pb.XattrReply, error) {
	n, err := o.named(q.Ino)
	if err != nil {
		return nil, err
	}
	if field := aclField(n, string(q.Name)); field != nil {
		if *field == nil {
			return nil, syscall.ENODATA
		}
		return &pb.XattrReply{Value: *field}, nil
	}
	if err := o.mayXattr(n, string(q.Name), acl.Read); err != nil {
		return nil, err
	}
	all := o.xattrs(n)
	if i := indexOf(all, string(q.Name)); i >= 0 {
		return &pb.XattrReply{Value: all.Xattrs[i].Value}, nil
	}
	return nil, syscall.ENODATA
}

// ListXattrs is listxattr.
func (o *Op) ListXattrs(q *pb.InodeRequest) (*pb.XattrReply, error) {
	n, err := o.named(q.Ino)
	if err != nil {
		return nil, err
	}
	reply := new(pb.XattrReply)
	for _, name := range []string{acl.AccessName, acl.DefaultName} {
		if *aclField(n, name) != nil {
			reply.Names = append(reply.Names, []byte(name))
		}
	}
	for _, x := range o.xattrs(n).Xattrs {
		if o.isRoot() || !bytes.HasPrefix(x.Name, []byte("trusted.")) {
			reply.Names = append(reply.Names, x.Name)
		}
	}
	return reply, nil
}

// SetXattr is setxattr and removexattr.
func (o *Op) SetXattr(q *pb.XattrRequest) (*pb.ChangeReply, error) {
	n, err := o.named(q.Ino)
	if err != nil {
		return nil, err
	}
	if len(q.Value) > maxXattrValue {
		return nil, syscall.E2BIG
	}
	all := o.xattrs(n)
	if aclField(n, string(q.Name)) != nil {
		err = o.setACL(n, q)
	} else if err = o.mayXattr(n, string(q.Name), acl.Write); err == nil {
		err = edit(all, q)
	}
	if err != nil {
		return nil, err
	}
	o.putXattrs(n, all)
	o.changed(n)
	return changeReply(n), nil
}

func edit(all *pb.XattrsRecord, q *pb.XattrRequest) error {
	switch i := indexOf(all, string(q.Name)); {
	case i < 0 && (q.Remove || q.MustReplace):
		return syscall.ENODATA
	case i >= 0 && q.MustCreate:
		return syscall.EEXIST
	case q.Remove:
		all.Xattrs = slices.Delete(all.Xattrs, i, i+1)
	case i >= 0:
		all.Xattrs[i].Value = q.Value
	default:
		all.Xattrs = append(all.Xattrs, &pb.XattrsRecord_Xattr{Name: q.Name, Value: q.Value})
	}
	var names, values int
	for _, x := range all.Xattrs {
		names, values = names+len(x.Name)+1, values+len(x.Value)
	}
	if names > maxXattrNames || names+values > maxXattrBytes {
		return syscall.ENOSPC
	}
	return nil
}

func (o *Op) setACL(n *record.Inode, q *pb.XattrRequest) error {
	list, err := acl.Parse(q.Value)
	isDefault := string(q.Name) == acl.DefaultName
	switch {
	case err != nil:
		return err
	case n.Type() == syscall.S_IFLNK:
		return syscall.EOPNOTSUPP
	case isDefault && !n.IsDir() && list != nil:
		return syscall.EACCES
	case isDefault && !n.IsDir():
		return nil
	case !o.owns(n):
		return syscall.EPERM
	case isDefault:
		n.DefaultAcl = list.Bytes()
		return nil
	}
	if n.AccessAcl = nil; list.Extended() {
		n.AccessAcl = list.Bytes()
	}
	// Removing the ACL counts as a chmod too, as on tmpfs: it can cost the set-group-id bit.
	if list == nil {
		return o.chmod(n, n.Attr.Mode)
	}
	return o.chmod(n, n.Attr.Mode&^0o777|list.Mode())
}
