package tools

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// sampleTree returns a local directory with one of everything in its "tree".
func sampleTree(t *testing.T) string {
	tc.NeedRoot(t)
	tc.NeedCommands(t, "setfacl", "getfacl")
	dir := tc.TempDir(t, true)
	run(t, dir, `mkdir -p tree/deep/er tree/shared tree/empty`)
	for i := range 40 {
		tc.Check(t, os.WriteFile(fmt.Sprint(dir, "/tree/deep/file ", i), tc.Bytes(uint64(i), i*i*i*3), 0o644))
	}
	tc.Check(t, os.WriteFile(dir+"/tree/large", tc.Bytes(99, 9<<20+1), 0o600))
	tc.Check(t, unix.Setxattr(dir+"/tree/large", "trusted.origin", []byte("a\x00b"), 0))
	run(t, dir+"/tree", `
ln large deep/er/link; ln -s ../large deep/symlink; ln -s nowhere dangling
mkfifo fifo; mknod device c 240 300
truncate -s 20M sparse; echo end >> sparse
echo program > setuid; chown 1001:2002 setuid; chmod 6755 setuid
chmod 3777 shared; setfacl -m u:1001:rw,g:2002:r large; setfacl -d -m g:2002:rwx shared
touch -d '2001-02-03 04:05:06.123456789' deep/er setuid`)
	return dir
}

// inventory prints all that a copy of the tree must keep.
const inventory = `cd tree
find . -printf '%p %y %m %U:%G %n %T@ %l\n' | sort
find . -type f -print0 | sort -z | xargs -0 cksum
stat -c %t:%T device; getfacl -n large shared`

func sameTree(t *testing.T, local, mounted string) {
	t.Helper()
	expect(t, mounted, inventory, run(t, local, inventory))
	value := make([]byte, 8)
	tc.Same(t, "the attribute", value[:tc.Must(unix.Getxattr(mounted+"/tree/large", "trusted.origin", value))(t)], []byte("a\x00b"))
}

func TestRsync(t *testing.T) {
	onTwoMounts(t, []string{"rsync"}, func(t *testing.T, a, b string) {
		local := sampleTree(t)
		run(t, a, `rsync -aHAX --sparse --modify-window=-1 "$1/tree" .`, local)
		sameTree(t, local, b)
		run(t, local+"/tree", `echo more >> large; rm 'deep/file 7'; mv empty renamed`)
		run(t, b, `rsync -aHAX --delete --inplace --no-whole-file --modify-window=-1 "$1/tree" .`, local)
		want := run(t, local, inventory)
		tc.Eventually(t, "the first mount's cached attributes have expired", func() bool {
			got, _ := try(a, inventory)
			return got == want
		})
		expect(t, a, `rsync -aHAX --delete --checksum --dry-run --itemize-changes "$1/tree" .`, "", local)
	})
}

func TestTar(t *testing.T) {
	const tar = `tar --format=posix --sparse --acls --xattrs --xattrs-include='trusted.*' --numeric-owner `
	onTwoMounts(t, []string{"tar"}, func(t *testing.T, a, b string) {
		local, back := sampleTree(t), tc.TempDir(t, true)
		run(t, a, tar+`-C "$1" -cf first.tar tree; `+tar+`-xpf first.tar`, local)
		sameTree(t, local, b)
		run(t, b, tar+`-cf second.tar tree`)
		run(t, a, tar+`-C "$1" -xpf second.tar`, back)
		sameTree(t, local, back)
	})
}
