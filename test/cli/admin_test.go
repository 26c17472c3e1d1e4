package cli

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// holders returns the server of each copy of each chunk.
func (s shell) holders(path string) (names []string) {
	for _, chunk := range decode[struct{ Chunks []struct{ Replicas []string } }](s.t, s.ok("where", "--json", path)).Chunks {
		names = append(names, chunk.Replicas...)
	}
	return names
}

func TestReports(t *testing.T) {
	s := spawn(t, tc.Flags{Data: []string{"--capacity", "32M"}})
	s.write("/f", []byte("data"))
	s.write("/empty", nil)
	first := func(list json.RawMessage) string { return string(decode[[]json.RawMessage](t, string(list))[0]) }

	contains(t, s.ok("status"), "a lost disk loses data", "s0", "shm (")
	status := fields(t, s.ok("status", "--json"), "cluster clients replicas total_bytes free_bytes chunks gfmd store servers client_list warnings")
	fields(t, string(status["chunks"]), "under_replicated unavailable damaged")
	equal(t, string(fields(t, first(status["servers"]), "name address host domain state total_bytes free_bytes transport reason rdma peer_bytes links")["state"]), `"up"`)

	contains(t, s.ok("where", "/f"), "4 B", "s0")
	chunk := fields(t, first(fields(t, s.ok("where", "--json", "/f"), "chunks")["chunks"]), "index replicas cached id length epoch generation sealed")
	equal(t, string(chunk["replicas"]), `["s0"]`)
	equal(t, s.ok("where", "--json", "/empty"), `{"chunks":[]}`+"\n")
	s.fails(1, "is a directory", "where", "/")

	contains(t, s.ok("df"), "32 MiB")
	equal(t, string(fields(t, s.ok("df", "--json"), "total_bytes used_bytes free_bytes")["total_bytes"]), "33554432")
	contains(t, s.ok("version"), "furrow ", "RDMA")
	fields(t, s.ok("version", "--json"), "version protocol go rdma")
}

func TestPolicy(t *testing.T) {
	s := spawn(t, tc.Flags{Servers: 2})
	equal(t, s.ok("policy", "get", "--json", "/"), `{"replicas":1,"chunk_size":67108864,"encoding":"auto"}`+"\n")
	s.ok("mkdir", "-p", "/a/b")
	contains(t, s.ok("policy", "set", "/a", "replicas=2", "chunk_size=1MiB", "encoding=parity"), "set here")
	equal(t, s.ok("policy", "get", "--json", "/a/b"), `{"replicas":2,"chunk_size":1048576,"encoding":"parity"}`+"\n")
	s.write("/a/b/f", tc.Bytes(1, 3<<20))
	equal(t, len(s.holders("/a/b/f")), 6)
	s.fails(1, "set it on the directory", "policy", "set", "/a/b/f", "chunk_size=2M")
	s.fails(1, "/nothing: no such file", "policy", "get", "/nothing")
	s.ok("policy", "set", "/a", "replicas=inherit", "encoding=inherit")
	equal(t, s.ok("policy", "get", "--json", "/a/b"), `{"replicas":1,"chunk_size":1048576,"encoding":"auto"}`+"\n")
}

func TestQuota(t *testing.T) {
	s := spawn(t, tc.Flags{})
	large := s.Dir + "/large"
	tc.Check(t, os.WriteFile(large, tc.Bytes(1, 3<<20), 0o644))
	s.ok("mkdir", "/q")
	s.write("/q/old", make([]byte, 4096))
	equal(t, s.ok("quota", "get", "/q"), "no quota\n")
	equal(t, s.ok("quota", "set", "--json", "/q", "bytes=1M", "files=3"),
		`{"path":"/q","used_bytes":4096,"limit_bytes":1048576,"used_files":1,"limit_files":3,"counting":false}`+"\n")
	equal(t, string(fields(t, s.ok("df", "--json", "/q"), "total_bytes used_bytes free_bytes total_files free_files")["free_files"]), "2")
	s.fails(1, "/q/large: disk quota exceeded", "put", large, "/q")
	equal(t, s.ok("ls", "/q"), "old\n")
	s.fails(1, "furrow quota get", "mkdir", "/q/1", "/q/2", "/q/3")
	contains(t, s.ok("df", "--json", "/q"), `"total_files":3,"free_files":0`)
	s.fails(1, "border of a quota", "mv", "/q/old", "/")
	s.ok("quota", "set", "/q", "bytes=none", "files=none")
	s.ok("put", large, "/q")
}

func TestRebalanceAndDrain(t *testing.T) {
	s, data := spawn(t, tc.Flags{Meta: []string{"--seal-after", "200ms"}}), tc.Bytes(1, 6<<20)
	s.ok("policy", "set", "/", "chunk_size=1M")
	s.write("/f", data)
	s.AddServer()
	equal(t, s.ok("rebalance", "--json"), `{"chunks":3,"bytes":3145728}`+"\n")
	s.fails(1, "furrow status lists them", "drain", "s9")
	contains(t, s.ok("drain", "--cancel", "s0"), "takes data again")
	contains(t, s.ok("drain", "s0"), "s0 has left the cluster")
	equal(t, slices.Contains(s.holders("/f"), "s0"), false)
	tc.Same(t, "the file", []byte(s.ok("cat", "/f")), data)
}

func TestFsckFindsAndMendsDamage(t *testing.T) {
	s, data := spawn(t, tc.Flags{Servers: 2, Meta: []string{"--seal-after", "200ms"}}), tc.Bytes(1, 100000)
	s.ok("policy", "set", "/", "replicas=2")
	s.write("/f", data)
	tc.Eventually(t, "the chunk is sealed", func() bool {
		return decode[struct{ Chunks []struct{ Sealed bool } }](t, s.ok("where", "--json", "/f")).Chunks[0].Sealed
	})
	equal(t, string(fields(t, s.ok("fsck", "--json"), "chunks bytes findings")["findings"]), "[]")
	tc.Check(t, filepath.Walk(s.Dir+"/s1", func(path string, info fs.FileInfo, err error) error {
		if err != nil || info.Size() < int64(len(data)) || info.IsDir() {
			return err
		}
		stored := tc.Must(os.ReadFile(path))(t)
		if at := bytes.Index(stored, data[:64]); at >= 0 {
			f := tc.Must(os.OpenFile(path, os.O_WRONLY, 0))(t)
			defer f.Close()
			_, err = f.WriteAt([]byte{^data[0]}, int64(at))
		}
		return err
	}))
	stdout, stderr := s.expect(1, []string{"fsck"})
	contains(t, stdout+stderr, "damaged: /f, chunk 0 on s1", "fsck --repair")
	s.ok("fsck", "--repair")
	contains(t, s.ok("fsck"), "0 faults")
}
