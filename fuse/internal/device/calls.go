package device

import (
	"syscall"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/furrowfs/furrow/internal/pb"
)

const (
	// opOther stands for the requests that have no name here.
	opOther     opcode = 0
	opLockAwait opcode = 33
)

var opNames = [...]string{
	opOther: "other", 1: "lookup", opForget: "forget", 3: "getattr", 4: "setattr", 5: "readlink", 6: "symlink", 8: "mknod", 9: "mkdir",
	10: "unlink", 11: "rmdir", 12: "rename", 13: "link", 14: "open", opRead: "read", opWrite: "write", 17: "statfs", opRelease: "release",
	20: "fsync", 21: "setxattr", opGetXattr: "getxattr", opListXattr: "listxattr", 24: "removexattr", 25: "flush", 27: "opendir",
	opReadDir: "readdir", opReleaseDir: "releasedir", 30: "fsyncdir", 31: "getlk", 32: "setlk", opLockAwait: "setlkw", 35: "create",
	opBatchForget: "batch_forget", 43: "fallocate", opReadDirPlus: "readdirplus", 45: "rename2", 46: "lseek", 47: "copy_file_range",
}

// count follows the reply, whose head is empty if there is none.
func (w *worker) count(head []byte) {
	op, bytes, failed := w.op, 0, false
	if int(op) >= len(opNames) || opNames[op] == "" {
		op = opOther
	}
	if len(head) > 0 {
		switch out := as[gofuse.OutHeader](head); {
		case out.Status != 0:
			failed = out.Status == -int32(syscall.EIO)
		case op == opRead:
			bytes = int(out.Length) - int(unsafe.Sizeof(*out))
		case op == opWrite:
			bytes = int(w.written.Size)
		}
	}
	w.calls[op].Add(w.began, bytes, failed)
}

// Calls returns the counts of the kernel's requests.
func (d *Device) Calls() (all []*pb.Calls) {
	for op, name := range opNames {
		all = d.calls[op].AppendTo(all, name, opcode(op) == opLockAwait)
	}
	return all
}
