package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/pb"
)

var (
	sample = Cluster{[]string{"a:1", "[::1]:2"}, "sha256:" + strings.Repeat("ab", 32), auth.Keys{{Id: 1}}.Issue(&pb.Claims{Id: 7}), ""}
	secret = sample.Credential.Text()
	text   = "version = 1\ngfmd = ['a:1', '[::1]:2']\nca = '" + sample.CA + "'\ncredential = '" + secret + "'\n"
)

func TestSaveAndLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	if err := sample.Save(path); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}
	t.Setenv(Variable, path)
	want := sample
	want.Path = path
	for _, name := range []string{path, ""} {
		if got, err := Load(name); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("Load(%q) = %v, %v", name, got, err)
		}
	}
	t.Setenv(Variable, "")
	for name, want := range map[string]string{"": Variable, path + "x": path + "x", filepath.Dir(path): "is a directory; name the file " + path} {
		if _, err := Load(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Load(%q): %v; want %q", name, err, want)
		}
	}
}

func TestAsEditorsSaveIt(t *testing.T) {
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)
	for name, variant := range map[string]string{
		"CRLF": windows, "byte-order mark": "\ufeff" + text, "UTF-16LE": little, "UTF-16BE": big,
		"no last newline": strings.TrimSpace(text), "double quotes": strings.ReplaceAll(text, "'", `"`),
		"pasted from a web page": strings.ReplaceAll(text, " ", "\u00a0"), "a comment in a code page": "# caf\xe9\n" + text,
	} {
		if got, err := parse(strings.NewReader(variant)); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}

func TestErrorsSayWhereAndKeepTheSecret(t *testing.T) {
	edit := func(from, to string) string { return strings.Replace(text, from, to, 1) }
	tail := secret[strings.LastIndexByte(secret, '.')+1:]
	for _, c := range []struct{ text, want string }{
		{"", "no address"},
		{edit("= 1", "= 2\nnovelty = 1"), "version 2 is unknown"},
		{edit("= 1", "= '1'"), "line 1: version must be a number"},
		{edit("['a:1', '[::1]:2']", "'a:1'"), "line 2: gfmd must be a list"},
		{edit("a:1", "a"), "line 2: gfmd address 1 is not HOST:PORT"},
		{edit("a:1", secret), "line 2: gfmd address 1"},
		{edit("sha256:", ""), "line 3: ca must be"},
		{edit("credential", "credentials"), `line 4: unknown key "credentials"; did you mean credential?`},
		{edit("gfmd", "servers"), "the keys are version, gfmd, ca and credential"},
		{"[gfsd]\ndir = '/data'", "line 1: cluster.toml has no tables"},
		{edit("ca =", "#"), "no ca"},
		{edit("'"+secret+"'", secret), "line 4"},
		{edit(secret+"'", secret), "line 4"},
		{edit(secret, secret[:len(secret)-3]), "line 4: the credential is malformed"},
		{edit("credential =", "#"), "no credential"},
		{text + "credential = '" + secret + "'\n", "line 5"},
		{text + tail + " = 1\n", "line 5: unknown key"},
	} {
		_, err := parse(strings.NewReader(c.text))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), tail[:12]) {
			t.Errorf("got %v; want %q, and no secret", err, c.want)
		}
	}
}
