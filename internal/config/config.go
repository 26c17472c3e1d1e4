// Package config reads and writes cluster.toml, the file that tells a program
// where a cluster is and who the program is in it.
package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pelletier/go-toml/v2"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/disk"
)

// FileName is the name under which gfmd writes the file in its directory.
const FileName = "cluster.toml"

// Variable is the environment variable that names the file.
const Variable = "FURROW_CONFIG"

const version = 1

// Cluster is the content of the file.
type Cluster struct {
	// Addresses are gfmd's.
	Addresses []string
	// CA is the fingerprint of the cluster's certificate authority.
	CA         string
	Credential auth.Credential
	// Path is where to look for a rotated credential; empty if nowhere.
	Path string
}

type file struct {
	Version    int      `toml:"version"`
	Gfmd       []string `toml:"gfmd"`
	CA         string   `toml:"ca"`
	Credential string   `toml:"credential"`
}

// Load reads the file at path or, if path is empty, at $FURROW_CONFIG.
func Load(path string) (Cluster, error) {
	if path == "" {
		path = os.Getenv(Variable)
	}
	if path == "" {
		return Cluster{}, fmt.Errorf("no cluster is named: give the path of its %s with --config or %s", FileName, Variable)
	}
	f, err := os.Open(path)
	if err != nil {
		return Cluster{}, fmt.Errorf("read the cluster configuration: %w", err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return Cluster{}, err
	}
	if info.IsDir() {
		return Cluster{}, fmt.Errorf("%s is a directory; name the file %s", path, filepath.Join(path, FileName))
	}
	c, err := parse(f)
	if err != nil {
		return Cluster{}, fmt.Errorf("%s: %w", path, err)
	}
	if info.Mode().IsRegular() { // a pipe cannot be read again
		c.Path, err = filepath.Abs(path)
	}
	return c, err
}

// Write prints c as the file has it, with the secret.
func (c Cluster) Write(w io.Writer) error {
	if _, err := io.WriteString(w, "# How to reach this Furrow cluster. The credential is a secret.\n"); err != nil {
		return err
	}
	return toml.NewEncoder(w).Encode(file{Version: version, Gfmd: c.Addresses, CA: c.CA, Credential: c.Credential.Text()})
}

// Save writes c to path, for its owner's eyes only. A file that it replaces keeps
// its owner and its mode, as others may depend on reading it, and its credential if
// that is a later generation, as the earlier may have been revoked.
func (c Cluster) Save(path string) error {
	if old, err := Load(path); err == nil && old.Credential.Succeeds(c.Credential) {
		c.Credential = old.Credential
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".cluster-*.toml")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer func() { _ = os.Remove(f.Name()) }() // gone, once renamed
	if old, absent := os.Stat(path); absent == nil {
		owner := old.Sys().(*syscall.Stat_t)
		if f.Chown(int(owner.Uid), int(owner.Gid)) == nil {
			err = f.Chmod(old.Mode().Perm())
		}
	}
	if err = errors.Join(err, c.Write(f), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return err
	}
	return disk.OS{}.SyncDir(filepath.Dir(path))
}
