package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// shown returns a name as it is, or quoted if a terminal would act on it or hide part of it.
func shown(name string) string {
	if quoted := strconv.QuoteToGraphic(name); quoted[1:len(quoted)-1] != name || strings.TrimSpace(name) != name {
		return quoted
	}
	return name
}

// harmless escapes what a terminal would act on, in text that may hold names.
func harmless(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, n := utf8.DecodeRuneInString(text)
		if r == '\n' || unicode.IsGraphic(r) && (r != utf8.RuneError || n > 1) {
			b.WriteString(text[:n])
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(text[:n]), `"`))
		}
		text = text[n:]
	}
	return b.String()
}

func oneLine(text string) string { return harmless(strings.ReplaceAll(text, "\n", "; ")) }

// word returns the last part of an enum's name, such as done for OUTCOME_DONE.
func word(value fmt.Stringer) string {
	name := value.String()
	return strings.ToLower(name[strings.LastIndexByte(name, '_')+1:])
}

// exact returns the bytes of a name that JSON cannot hold as a string; nil otherwise.
func exact(name string) []byte {
	if utf8.ValidString(name) {
		return nil
	}
	return []byte(name)
}

func jsonFlag(cmd *cobra.Command, set *bool) *cobra.Command {
	cmd.Flags().BoolVar(set, "json", false, "print JSON")
	return cmd
}

// printJSON also escapes what JSON allows raw but a terminal would act on.
func printJSON[T any](value T) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	var b strings.Builder
	for _, r := range string(encoded) {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return printf("%s\n", b.String())
}

func printf(format string, args ...any) error {
	_, err := fmt.Printf(format, args...)
	return err
}

// table aligns rows on standard output.
type table struct{ *tabwriter.Writer }

func newTable() table { return table{tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)} }

// row leaves any error to Flush.
func (t table) row(cells ...string) { _, _ = fmt.Fprintln(t, strings.Join(cells, "\t")) }

func count[N ~int | ~int64 | ~uint32 | ~uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
