package config

import (
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/suggest"
	"github.com/furrowfs/furrow/internal/tomlfile"
)

var (
	fingerprint = regexp.MustCompile(`^sha256:[0-9a-fA-F]{64}$`)
	keys        = []string{"version", "gfmd", "ca", "credential"}
)

// parse never shows a value in an error: any might be a misplaced credential.
func parse(r io.Reader) (c Cluster, err error) {
	entries, err := tomlfile.Read(r)
	if err != nil {
		return Cluster{}, err
	}
	// The version comes first, as a later one may have other keys.
	if i := slices.IndexFunc(entries, func(e tomlfile.Entry) bool { return e.Table == "" && e.Key == "version" }); i > 0 {
		entries[0], entries[i] = entries[i], entries[0]
	}
	for _, e := range entries {
		if err := c.set(e); err != nil {
			return Cluster{}, err
		}
	}
	switch {
	case len(c.Addresses) == 0:
		return Cluster{}, errors.New(`no address: add gfmd = ["HOST:PORT"]`)
	case c.CA == "":
		return Cluster{}, fmt.Errorf("no ca: copy that line from the %s in gfmd's directory", FileName)
	case c.Credential.Secret == nil:
		return Cluster{}, fmt.Errorf("no credential: copy that line from the %s in gfmd's directory", FileName)
	}
	return c, nil
}

func (c *Cluster) set(e tomlfile.Entry) (err error) {
	if e.Table != "" {
		return fmt.Errorf("line %d: %s has no tables; a file of daemon settings goes to --settings", e.TableLine, FileName)
	}
	var value tomlfile.Value
	if !e.List {
		value = e.Values[0]
	}
	switch e.Key {
	case "version":
		if n, err := strconv.Atoi(value.Text); err != nil || value.Quoted {
			return e.Errorf("version must be a number")
		} else if n != version {
			return fmt.Errorf("format version %d is unknown; this build reads version %d", n, version)
		}
	case "gfmd":
		if !e.List {
			return e.Errorf(`gfmd must be a list such as ["HOST:PORT"]`)
		}
		for i, address := range e.Values {
			if _, _, err := net.SplitHostPort(address.Text); err != nil {
				return e.Errorf("gfmd address %d is not HOST:PORT", i+1)
			}
			c.Addresses = append(c.Addresses, address.Text)
		}
	case "ca":
		if c.CA = value.Text; !fingerprint.MatchString(c.CA) {
			return e.Errorf(`ca must be "sha256:" and 64 hexadecimal digits, in quotes`)
		}
	case "credential":
		if c.Credential, err = auth.ParseCredential(value.Text); err != nil {
			return e.Errorf("%w", err)
		}
	default:
		return unknownKey(e)
	}
	return nil
}

func unknownKey(e tomlfile.Entry) error {
	const longestTypo, all = 16, "; the keys are version, gfmd, ca and credential"
	if len(e.Key) > longestTypo {
		return e.Errorf("unknown key" + all)
	}
	if hint := suggest.Hint(e.Key, keys); hint != "" {
		return e.Errorf("unknown key %q%s", e.Key, hint)
	}
	return e.Errorf("unknown key %q"+all, e.Key)
}
