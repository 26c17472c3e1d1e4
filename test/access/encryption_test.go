package access

import (
	"bytes"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/furrowfs/furrow/client"
	. "github.com/furrowfs/furrow/internal/testcluster"
)

// tap keeps what passes to and from a gfsd.
type tap struct {
	mu   sync.Mutex
	seen []byte
}

func (w *tap) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.seen = append(w.seen, p...)
	return len(p), nil
}

// take reports how much has passed since the last call, and whether the marker did.
func (w *tap) take() (n int, clear bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	seen := w.seen
	w.seen = nil
	return len(seen), bytes.Contains(seen, []byte(marker))
}

const marker = "top secret data!"

// addTapped starts a gfsd that others reach only through the tap.
func (c cluster) addTapped(w *tap, flags ...string) {
	front := Must(net.Listen("tcp", "127.0.0.1:0"))(c.t)
	c.t.Cleanup(func() { front.Close() })
	back := strings.Replace(front.Addr().String(), "127.0.0.1", "127.0.0.2", 1)
	go func() {
		for near, err := front.Accept(); err == nil; near, err = front.Accept() {
			far, err := net.Dial("tcp", back)
			if err != nil {
				near.Close()
				continue
			}
			for to, from := range map[net.Conn]net.Conn{near: far, far: near} {
				go func() { _, _ = io.Copy(to, io.TeeReader(from, w)); to.Close() }()
			}
		}
	}()
	c.AddServer(append(flags, "--listen", back, "--advertise", front.Addr().String(), "--transport", "tcp")...)
}

func TestEncryptionHidesDataOnTheWire(t *testing.T) {
	data := bytes.Repeat([]byte(marker), 5<<20/len(marker)+3)
	for name, v := range map[string]struct {
		server, mount []string
		clear         bool
	}{"nobody asks": {nil, nil, true}, "the gfsd asks": {[]string{"--encrypt"}, nil, false}, "the mount asks": {nil, []string{"encrypt"}, false}} {
		t.Run(name, func(t *testing.T) {
			c, w := spawn(t, Flags{}), new(tap)
			c.addTapped(w, v.server...)
			dir := c.Mount(append(v.mount, "near=s1", "direct_io")...).Dir
			passes := func(what string) {
				t.Helper()
				if n, clear := w.take(); n < len(data) || clear != v.clear {
					t.Errorf("%s: %d bytes passed; in the clear: %v", what, n, clear)
				}
			}
			Check(t, os.WriteFile(dir+"/f", data, 0o644))
			passes("writing")
			Same(t, "the file", Must(os.ReadFile(dir+"/f"))(t), data)
			passes("reading")
			if v.server == nil {
				return
			}
			c.Run("policy", "set", "/", "replicas=2", "encoding=full")
			Check(t, Dial(t, c.ConfigFile, &client.Options{Near: "s0"}).WriteFile(t.Context(), "/g", data, 0o644))
			passes("replicating")
			c.refuses("rules out RDMA", "gfsd", "--dir", c.Dir+"/x", "--encrypt", "--transport", "rdma")
			c.refuses("rules out RDMA", "mount", "-o", "encrypt,transport=rdma", dir)
			c.refuses("rules out RDMA", "mount", "--encrypt", "-o", "transport=rdma", dir)
			if out := c.Run("status", "--json"); !strings.Contains(out, "--encrypt, which rules it out") {
				t.Error(out)
			}
		})
	}
}
