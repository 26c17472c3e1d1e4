// Package tomlfile reads the TOML files that people edit, as their editors save
// them. It keeps each key's line, so that callers can say where a mistake is.
// Its errors never show a value: any might be a secret.
package tomlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"
)

// Entry is one key with its value.
type Entry struct {
	// Table is empty for a key above the first table.
	Table, Key      string
	TableLine, Line int
	// List says that the Values were in brackets. Otherwise there is one.
	List   bool
	Values []Value
}

// Value is text, a number, a truth value or a time.
type Value struct {
	// Text is without quotes and escapes. A whole number is in decimal.
	Text   string
	Quoted bool
}

// Errorf returns an error that starts with the entry's line.
func (e Entry) Errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %w", e.Line, fmt.Errorf(format, args...))
}

// Read returns a file's entries, in order.
func Read(r io.Reader) ([]Entry, error) {
	text, err := readText(r)
	if err != nil {
		return nil, err
	}
	entries, err := parse(text)
	// Text that was pasted from a web page can have no-break spaces.
	if plain := bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")); err != nil && len(plain) != len(text) {
		return parse(plain)
	}
	return entries, err
}

type reader struct {
	unstable.Parser
	entries []Entry
	lines   map[[2]string]int
	// line is the one that holds offset. Keys come in order, so counting goes on from there.
	line, offset int
}

func parse(text []byte) ([]Entry, error) {
	r := &reader{lines: map[[2]string]int{}, line: 1}
	var table Entry
	for r.Reset(text); r.NextExpression(); {
		switch n := r.Expression(); n.Kind {
		case unstable.Table:
			name, line := r.key(n)
			table = Entry{Table: strings.Join(name, "."), TableLine: line}
		case unstable.ArrayTable:
			_, line := r.key(n)
			return nil, fmt.Errorf("line %d: a table's name has one pair of brackets", line)
		default:
			if err := r.add(table, n); err != nil {
				return nil, err
			}
		}
	}
	if syntax, ok := errors.AsType[*unstable.ParserError](r.Error()); ok {
		return nil, r.explain(syntax)
	}
	return r.entries, r.Error()
}

func (r *reader) key(n *unstable.Node) (parts []string, line int) {
	for keys := n.Key(); keys.Next(); {
		k := keys.Node()
		parts = append(parts, string(k.Data))
		r.line += bytes.Count(r.Data()[r.offset:k.Raw.Offset], []byte("\n"))
		r.offset = int(k.Raw.Offset)
	}
	return parts, r.line
}

// add takes in a key and its value, under the table that e names.
func (r *reader) add(e Entry, pair *unstable.Node) error {
	var path []string
	if path, e.Line = r.key(pair); e.Table == "" {
		e.TableLine = e.Line
	} else {
		path = slices.Insert(path, 0, e.Table)
	}
	value := pair.Value()
	if value.Kind == unstable.InlineTable {
		e.Table = strings.Join(path, ".")
		for pairs := value.Children(); pairs.Next(); {
			if err := r.add(e, pairs.Node()); err != nil {
				return err
			}
		}
		return nil
	}
	e.Table, e.Key = strings.Join(path[:len(path)-1], "."), path[len(path)-1]
	name := [2]string{e.Table, strings.ReplaceAll(e.Key, "_", "-")}
	if first := r.lines[name]; first != 0 {
		return e.Errorf("this key is already set on line %d; keep one of the two", first)
	}
	r.lines[name] = e.Line
	var err error
	if e.List = value.Kind == unstable.Array; !e.List {
		err = e.take(value)
	}
	for items := value.Children(); err == nil && items.Next(); {
		err = e.take(items.Node())
	}
	r.entries = append(r.entries, e)
	return err
}

func (e *Entry) take(n *unstable.Node) error {
	text := string(n.Data)
	switch n.Kind {
	case unstable.Array, unstable.InlineTable:
		return e.Errorf("a list holds only plain values")
	case unstable.String:
		if strings.ContainsRune(text, utf8.RuneError) {
			return e.Errorf("the value is not UTF-8; save the file as UTF-8")
		}
	case unstable.Integer:
		if whole, err := strconv.ParseInt(text, 0, 64); err == nil {
			text = strconv.FormatInt(whole, 10)
		}
	}
	e.Values = append(e.Values, Value{text, n.Kind == unstable.String})
	return nil
}

// explain says what to do about the usual slips, where the library says what it expected.
func (r *reader) explain(syntax *unstable.ParserError) error {
	text := r.Data()
	// The highlight is a part of the text, so what is left of their capacity places it.
	before := text[:min(max(cap(text)-cap(syntax.Highlight), 0), len(text))]
	line, _, _ := bytes.Cut(text[bytes.LastIndexByte(before, '\n')+1:], []byte("\n"))
	key, value, isPair := strings.Cut(strings.TrimSpace(string(line)), "=")
	value = strings.TrimSpace(value)
	advice := syntax.Message
	switch bare := strings.TrimLeft(value, "[ "); {
	case bytes.ContainsAny(line, "“”„‘’"):
		advice = `use straight quotes, "like these"`
	case strings.HasPrefix(key, ";"), strings.HasPrefix(key, "//"):
		advice = "a comment starts with #"
	case strings.HasPrefix(key, "["), strings.HasPrefix(key, `"`), strings.HasPrefix(key, "'"), key == "":
	case !isPair:
		advice = `write a setting as key = "value"`
	case value == "":
		advice = "the value is missing"
	case bare != "" && bare[0] != '"' && bare[0] != '\'':
		advice = `put the value in quotes, as in key = "value"; only numbers, true and false go without`
	}
	return fmt.Errorf("line %d: %s", 1+bytes.Count(before, []byte("\n")), advice)
}
