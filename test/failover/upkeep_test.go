package failover

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/testbucket"
	tc "github.com/furrowfs/furrow/internal/testcluster"
	"github.com/furrowfs/furrow/internal/teststore"
)

// Repair starts on five chunks before its rate holds it back, so each server must have more.
const chunks, mebibyte = 15, 1 << 20

func TestWorkCarriesOnAfterATakeover(t *testing.T) {
	t.Parallel()
	pg, etcd := teststore.StartPostgres(t, teststore.PostgresOptions{}), teststore.StartEtcd(t, teststore.EtcdOptions{})
	for kind, newStore := range map[string]func() string{"postgres": pg.NewStore, "etcd": etcd.NewStore} {
		for name, test := range map[string]func(*testing.T, *cluster, []byte){"repair": repair, "drain": drain, "cloud run": cloudRun} {
			store := newStore()
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				// At its rate the first gfmd cannot finish; the second has no limit.
				c := spawn(t, store, tc.Flags{Servers: 3, Data: []string{"--capacity", "1G"}, Meta: []string{
					"--meta-lease", "8s", "--seal-after", "200ms", "--repair-after", "1s", "--repair-rate", "1k",
				}})
				c.Run("mkdir", "/t")
				c.Run("policy", "set", "/", "replicas=2", "chunk_size=1MiB")
				data, local := tc.Bytes(1, chunks*mebibyte), filepath.Join(c.Dir, "local")
				tc.Check(t, os.WriteFile(local, data, 0o644))
				c.Run("put", local, "/t/file")
				c.flags = append(c.flags, "--repair-rate", "0")
				c.addStandby()
				spreadNews()
				test(t, c, data)
				tc.Same(t, "the file", []byte(c.Run("cat", "/t/file")), data)
				c.Admin().Settled("/t/file", 2) // a recall makes one copy, and repair the other
				c.clean()
			})
		}
	}
}

// copiesOn counts the file's chunks that have a copy on a server.
func copiesOn(admin tc.Admin, server string) int {
	return len(slices.DeleteFunc(admin.Chunks("/t/file"), func(c *pb.WhereReply_Chunk) bool { return !slices.Contains(c.Replicas, server) }))
}

// interrupt kills the first gfmd once it has moved a copy off a server.
func interrupt(c *cluster, admin tc.Admin, server string, begin func()) {
	admin.Settled("/t/file", 2)
	before := copiesOn(admin, server)
	begin()
	tc.Eventually(c.t, "the work has begun", func() bool { return copiesOn(admin, server) < before })
	if copiesOn(admin, server) == 0 || c.active() != c.Meta {
		c.t.Fatal("the first gfmd has left nothing to do, or is not the active one")
	}
	c.Meta.Kill()
}

func repair(t *testing.T, c *cluster, _ []byte) {
	admin := c.Admin()
	interrupt(c, admin, "s1", c.Servers[1].Kill)
	tc.Eventually(t, "all copies are rebuilt", func() bool { return copiesOn(admin, "s1") == 0 })
	admin.Identical("/t/file", 2)
}

func drain(t *testing.T, c *cluster, _ []byte) {
	var wait func() (string, int)
	admin := c.Admin()
	interrupt(c, admin, "s1", func() { wait = c.Background("drain", "s1") })
	if stderr, status := wait(); status != 0 {
		t.Fatalf("drain: status %d: %s", status, stderr)
	}
	if copiesOn(admin, "s1") > 0 || c.Servers[1].Wait() != 0 {
		t.Error("the server has not left")
	}
	admin.Identical("/t/file", 2)
}

// Nobody asks for the run again.
func cloudRun(t *testing.T, c *cluster, data []byte) {
	s3, url := testbucket.Start(t), testbucket.URL("site")
	uploading := s3.Hold("PUT /data/", true)
	c.Run("cloud", "add", "/t", url, "--endpoint", s3.Endpoint, "--window", "24h")
	<-uploading
	c.active().Kill()
	s3.Heal()
	tc.Eventually(t, "the run is in the bucket", func() bool { return len(s3.Objects("site/runs")) > 0 })
	out := filepath.Join(c.Dir, "export")
	c.Run("cloud", "export", url, out, "--endpoint", s3.Direct)
	tc.Same(t, "the exported file", tc.Must(os.ReadFile(filepath.Join(out, "file")))(t), data)
	c.Run("cloud", "release", "/t/file")
}
