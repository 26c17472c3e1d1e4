package main

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/furrowfs/furrow/internal/config"
)

// message returns an error's text for a terminal. Lines part several errors, so
// a line break in a name is escaped.
func message(err error) string {
	text := err.Error()
	for _, name := range namesIn(err) {
		if strings.Contains(name, "\n") {
			text = strings.ReplaceAll(text, name, strings.ReplaceAll(name, "\n", `\n`))
		}
	}
	return harmless(strings.TrimSpace(text))
}

func namesIn(err error) (names []string) {
	switch e := err.(type) { //nolint:errorlint // this is the walk through the tree
	case *fs.PathError:
		return []string{e.Path}
	case *os.LinkError:
		return []string{e.Old, e.New}
	case interface{ Unwrap() error }:
		return namesIn(e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, inner := range e.Unwrap() {
			names = append(names, namesIn(inner)...)
		}
	}
	return names
}

// advice says what to do about failures that any command can meet.
func advice(err error) string {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return "; start the cluster (furrow up, or furrow gfmd), or check the address in " + config.FileName
	case errors.Is(err, syscall.EDQUOT):
		return "; furrow quota get PATH shows the limit"
	}
	return ""
}
