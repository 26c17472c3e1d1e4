// Package config reads and writes cluster.toml, the file that tells a program
// where a cluster is and who the program is in it.
package config

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"

	"github.com/pelletier/go-toml/v2"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/disk"
)

// FileName is the name under which gfmd writes the file in its directory.
const FileName = "cluster.toml"

// Variable is the environment variable that names the file.
const Variable = "FURROW_CONFIG"

const (
	version = 1
)

// Cluster is the content of the file.
type Cluster struct {
	// Addresses are gfmd's.
	Addresses []string
	// CA is the fingerprint of the cluster's certificate authority.
	CA         string
	Credential auth.Credential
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
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return Cluster{}, fmt.Errorf("%s is a directory; name the file %s", path, filepath.Join(path, FileName))
	}
	c, err := parse(f)
	if err != nil {
		return Cluster{}, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// Save writes c to path, for its owner's eyes only.
func (c Cluster) Save(path string) error {
	text := bytes.NewBufferString("# How to reach this Furrow cluster. The credential is a secret.\n")
	err := toml.NewEncoder(text).Encode(file{Version: version, Gfmd: c.Addresses, CA: c.CA, Credential: c.Credential.Text()})
	if err != nil {
		return err
	}
	return disk.Replace(disk.OS{}, path, text.Bytes())
}
