// Package config reads and writes cluster.toml, the file that tells a program
// where a cluster is and who the program is in it.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/disk"
)

// FileName is the name under which gfmd writes the file in its directory.
const FileName = "cluster.toml"

// Variable is the environment variable that names the file.
const Variable = "FURROW_CONFIG"

const (
	version = 1
	maxSize = 1 << 20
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

var fingerprint = regexp.MustCompile(`^sha256:[0-9a-fA-F]{64}$`)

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
	c, err := parse(f)
	if err != nil {
		return Cluster{}, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func parse(r io.Reader) (Cluster, error) {
	var f file
	text := transform.NewReader(io.LimitReader(r, maxSize), unicode.BOMOverride(transform.Nop))
	err := toml.NewDecoder(text).DisallowUnknownFields().Decode(&f)
	if f.Version > version {
		return Cluster{}, fmt.Errorf("format version %d is unknown; this build reads version %d", f.Version, version)
	}
	// The library's own messages quote the lines around, and so the credential.
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return Cluster{}, fmt.Errorf("line %d: unknown key %q; the keys are version, gfmd, ca and credential", line, unknown.Errors[0].Key()[0])
	}
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := syntax.Position()
		return Cluster{}, fmt.Errorf("line %d: %w", line, syntax)
	}
	if err != nil {
		return Cluster{}, err
	}
	if len(f.Gfmd) == 0 {
		return Cluster{}, errors.New(`no address: add gfmd = ["HOST:PORT"]`)
	}
	for _, address := range f.Gfmd {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return Cluster{}, fmt.Errorf("gfmd address %q is not HOST:PORT", address)
		}
	}
	if !fingerprint.MatchString(f.CA) {
		return Cluster{}, errors.New(`ca must be "sha256:" and 64 hexadecimal digits`)
	}
	credential, err := auth.ParseCredential(f.Credential)
	return Cluster{Addresses: f.Gfmd, CA: f.CA, Credential: credential}, err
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
