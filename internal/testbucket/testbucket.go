// Package testbucket starts a real S3 server for tests, versitygw, as a child
// process on loopback. In front of it is a proxy that can inject faults.
package testbucket

import (
	"fmt"
	"io/fs"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/furrowfs/furrow/internal/pb"
	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// The one bucket, and the credentials that open it.
const (
	Name      = "bucket"
	AccessKey = "furrow-test-access-key"
	SecretKey = "furrow-test-secret-key"
)

// SetEnvironment gives this process and its children the credentials, and no
// others. Call it from TestMain.
func SetEnvironment() {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			_ = os.Unsetenv(name) // the name is valid
		}
	}
	for name, value := range map[string]string{"AWS_ACCESS_KEY_ID": AccessKey, "AWS_SECRET_ACCESS_KEY": SecretKey, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull} {
		_ = os.Setenv(name, value) // the name is valid
	}
}

const binaryVariable = "FURROW_TEST_S3"

// Prepare builds the server for this process and its children, which may have no network.
func Prepare(t testing.TB) { t.Setenv(binaryVariable, tc.Must(binary())(t)) }

// binary is built once, and then comes from Go's cache, unless the environment names one.
var binary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv(binaryVariable); path != "" {
		return path, nil
	}
	_, self, _, _ := runtime.Caller(0)
	cmd := exec.Command("go", "tool", "-n", "versitygw")
	cmd.Dir, cmd.Stderr = filepath.Join(filepath.Dir(self), "..", "..", "tools", "s3"), os.Stderr
	path, err := cmd.Output()
	return strings.TrimSpace(string(path)), err
})

// Server is the S3 server with its proxy.
type Server struct {
	// Endpoint has the faults that are injected, and Direct has none.
	Endpoint, Direct string
	// Dir holds the bucket's objects as files.
	Dir string
	*Proxy
	t testing.TB
}

// Start returns a server that stops when the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	root := tc.TempDir(t, true)
	s := &Server{Dir: filepath.Join(root, "objects", Name), t: t}
	tc.Check(t, os.MkdirAll(s.Dir, 0o755))
	tc.Check(t, os.Mkdir(filepath.Join(root, "meta"), 0o755))
	// A socket in the test's own directory cannot be another's, as a port could.
	socket := filepath.Join(root, "s3")
	server := tc.NewProcess(t, tc.Must(binary())(t), "--port", socket, "--access", AccessKey, "--secret", SecretKey, "--quiet", "--keep-alive",
		"posix", "--sidecar", filepath.Join(root, "meta"), filepath.Dir(s.Dir))
	server.Launch()
	tc.Eventually(t, "versitygw listens", func() bool {
		conn, err := net.Dial("unix", socket)
		if err == nil {
			conn.Close()
		} else if !server.Running() {
			t.Fatalf("versitygw ended: %s", server.Output())
		}
		return err == nil
	})
	s.Proxy = newProxy(socket)
	faulty, direct := httptest.NewServer(s.Proxy), httptest.NewServer(newProxy(socket))
	t.Cleanup(func() {
		s.Heal()
		for _, front := range []*httptest.Server{faulty, direct} {
			front.CloseClientConnections()
			front.Close()
		}
		server.Kill()
	})
	s.Endpoint, s.Direct = faulty.URL, direct.URL
	return s
}

// Address returns a prefix, as reached through the proxy.
func (s *Server) Address(prefix string) *pb.Bucket {
	return &pb.Bucket{Name: Name, Prefix: prefix, Endpoint: s.Endpoint}
}

// URL returns s3://BUCKET/PREFIX.
func URL(prefix string) string { return fmt.Sprintf("s3://%s/%s", Name, prefix) }

// Objects returns the files of the objects under a prefix, in order.
func (s *Server) Objects(prefix string) (paths []string) {
	_ = filepath.WalkDir(filepath.Join(s.Dir, prefix), func(path string, entry fs.DirEntry, err error) error { // objects may come and go
		if err == nil && entry.Type().IsRegular() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}
