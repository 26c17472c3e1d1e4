package config

import (
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/furrowfs/furrow/internal/auth"
)

var fingerprint = regexp.MustCompile(`^sha256:[0-9a-fA-F]{64}$`)

var forms = map[string]string{
	"version":    "a number",
	"gfmd":       `a list such as ["HOST:PORT"]`,
	"ca":         `"sha256:" and 64 hexadecimal digits, in quotes`,
	"credential": "text in quotes",
}

// parse never shows a value in an error: any might be a misplaced credential.
func parse(r io.Reader) (Cluster, error) {
	// All values are ASCII, so replacing what is not UTF-8 alters only comments.
	raw, err := io.ReadAll(transform.NewReader(io.LimitReader(r, maxSize), unicode.BOMOverride(unicode.UTF8.NewDecoder())))
	if err != nil {
		return Cluster{}, err
	}
	text := strings.ReplaceAll(string(raw), "\u00a0", " ")
	var f file
	err = toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&f)
	switch {
	case f.Version > version:
		return Cluster{}, fmt.Errorf("format version %d is unknown; this build reads version %d", f.Version, version)
	case err != nil:
		return Cluster{}, explain(err, text)
	case len(f.Gfmd) == 0:
		return Cluster{}, errors.New(`no address: add gfmd = ["HOST:PORT"]`)
	case f.Credential == "":
		return Cluster{}, fmt.Errorf("no credential: copy that line from the %s in gfmd's directory", FileName)
	case !fingerprint.MatchString(f.CA):
		return Cluster{}, fmt.Errorf("%sca must be %s", lineOf(text, "ca"), forms["ca"])
	}
	for i, address := range f.Gfmd {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return Cluster{}, fmt.Errorf("%sgfmd address %d is not HOST:PORT", lineOf(text, "gfmd"), i+1)
		}
	}
	credential, err := auth.ParseCredential(f.Credential)
	if err != nil {
		return Cluster{}, fmt.Errorf("%s%w", lineOf(text, "credential"), err)
	}
	return Cluster{Addresses: f.Gfmd, CA: f.CA, Credential: credential}, nil
}

// explain rewords the library's errors, which quote the file and name Go types.
func explain(err error, text string) error {
	const longestTypo = 16
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		var name string
		if key := unknown.Errors[0].Key()[0]; len(key) <= longestTypo {
			name = " " + strconv.Quote(key)
		}
		return fmt.Errorf("line %d: unknown key%s; the keys are version, gfmd, ca and credential", line, name)
	}
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return err
	}
	line, _ := syntax.Position()
	if lines := strings.Split(text, "\n"); line <= len(lines) && strings.Contains(syntax.Error(), "struct field") {
		if key := keyOf(lines[line-1]); forms[key] != "" {
			return fmt.Errorf("line %d: %s must be %s", line, key, forms[key])
		}
	}
	return fmt.Errorf("line %d: %s", line, strings.TrimPrefix(syntax.Error(), "toml: "))
}

func keyOf(line string) string {
	key, _, _ := strings.Cut(line, "=")
	return strings.TrimSpace(key)
}

// lineOf returns a prefix that names the line on which key is set, if there is one.
func lineOf(text, key string) string {
	if i := slices.IndexFunc(strings.Split(text, "\n"), func(line string) bool { return keyOf(line) == key }); i >= 0 {
		return fmt.Sprintf("line %d: ", i+1)
	}
	return ""
}
