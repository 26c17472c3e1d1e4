package tomlfile

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sample = `# café
top = 1_000
[gfsd]
dir = [
  "/données", # one
  '/b',
]
a.b = true
c = { d = 0.5 }
`

func TestAsEditorsSaveIt(t *testing.T) {
	want := []Entry{
		{"", "top", 2, 2, false, []Value{{"1000", false}}},
		{"gfsd", "dir", 3, 4, true, []Value{{"/données", true}, {"/b", true}}},
		{"gfsd.a", "b", 3, 8, false, []Value{{"true", false}}},
		{"gfsd.c", "d", 3, 9, false, []Value{{"0.5", false}}},
	}
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	wide := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(windows)
		return text
	}
	for name, variant := range map[string]string{
		"plain": sample, "CRLF": windows, "CR": strings.ReplaceAll(sample, "\n", "\r"), "byte-order mark": "\ufeff" + sample,
		"UTF-16LE": wide(unicode.LittleEndian, unicode.UseBOM), "UTF-16LE, unmarked": wide(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE": wide(unicode.BigEndian, unicode.UseBOM), "UTF-16BE, unmarked": wide(unicode.BigEndian, unicode.IgnoreBOM),
		"no last newline": strings.TrimSpace(sample), "pasted from a web page": strings.ReplaceAll(sample, " ", "\u00a0"),
		"a comment in a code page": strings.Replace(sample, "café", "caf\xe9", 1),
	} {
		if got, err := Read(strings.NewReader(variant)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}

var mistakes = map[string]string{
	"wait = 5m":             "line 2: put the value in quotes",
	"dir = [/secret]":       "line 2: put the value in quotes",
	"on = True":             "line 2: put the value in quotes",
	"dir = “/secret”":       "line 2: use straight quotes",
	"dir: /secret":          "line 2: write a setting as",
	"; secret":              "line 2: a comment starts with #",
	"dir =":                 "line 2: the value is missing",
	"dir = \"/secret\nb=1":  "line 2: ",
	"dir = [\"/secret\"":    "line 2: ",
	"dir = '/secr\xe9t'":    "line 2: the value is not UTF-8",
	"dir = [['/secret']]":   "line 2: a list holds only plain values",
	"[[gfsd]]":              "line 2: a table's name has one pair",
	"[gfsd":                 "line 2: ",
	"first_key = '/secret'": "line 2: this key is already set on line 1",
	"\x00\x00":              "not text",
}

func TestErrorsNameTheLineAndNoValue(t *testing.T) {
	for text, want := range mistakes {
		_, err := Read(strings.NewReader("first-key = 1\r\n" + text))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secr") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	if _, err := Read(strings.NewReader(strings.Repeat("\n", maxSize+1))); err == nil {
		t.Error("an endless file was read")
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample)
	for text := range mistakes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		entries, _ := Read(strings.NewReader(text))
		for _, e := range entries {
			if e.TableLine < 1 || e.Line < e.TableLine || !e.List && len(e.Values) != 1 {
				t.Errorf("got %+v", e)
			}
		}
	})
}
