package record

import "slices"

// Credentials is the prefix of the pb.CredentialRecords, by id.
const Credentials Key = "a"

// ChangesAny reports whether an inode that passes the test has been changed.
func (tx *Tx) ChangesAny(test func(*Inode) bool) bool {
	return slices.ContainsFunc(tx.inodes, func(n *Inode) bool { return n.changed && test(n) })
}
