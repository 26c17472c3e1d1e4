package settings

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/furrowfs/furrow/internal/suggest"
)

// forms replaces the errors of the standard types, which name Go's functions.
var forms = map[string]string{
	"bool":     "true or false",
	"int":      "a whole number",
	"float64":  "a number, such as 0.5",
	"duration": `a time with its unit, such as "500ms", "30s", "10m" or "24h"`,
}

var (
	word   = regexp.MustCompile(`[a-z][a-z0-9_-]*`)
	quoted = regexp.MustCompile(`"([^"]+)"`)
)

func (s setting) set() error {
	for _, value := range s.values {
		err := s.flag.Value.Set(value)
		if err == nil {
			continue
		}
		if form := forms[s.flag.Value.Type()]; form != "" {
			return fmt.Errorf("%s: %s must be %s", s.origin, s.flag.Name, form)
		}
		return fmt.Errorf("%s: %s: %w%s", s.origin, s.flag.Name, err, s.hint())
	}
	return nil
}

// hint looks for the value that was meant in the flag's help, which lists the choices.
func (s setting) hint() string {
	if len(s.values) != 1 {
		return ""
	}
	choices := word.FindAllString(s.flag.Usage, -1)
	if slices.Contains(choices, s.values[0]) {
		return ""
	}
	return suggest.Hint(s.values[0], choices)
}

// Blame adds to a daemon's complaints about its flags where they were set. A
// complaint is about the flags that it names, or else about the value that it quotes.
func (a Applied) Blame(err error) error {
	var lines []error
	for line := range strings.SplitSeq(err.Error(), "\n") {
		about := slices.DeleteFunc(slices.Clone(a), func(s setting) bool { return !s.namedIn(line) })
		if len(about) == 0 {
			about = slices.DeleteFunc(slices.Clone(a), func(s setting) bool { return !s.quotedIn(line) })
		}
		var origins []string
		for _, s := range about {
			if origins = append(origins, s.origin); s.quotedIn(line) && !strings.HasSuffix(line, "?") {
				line += s.hint()
			}
		}
		if len(origins) > 0 {
			line = strings.Join(origins, " or ") + ": " + line
		}
		lines = append(lines, errors.New(line))
	}
	return errors.Join(lines...)
}

func (s setting) namedIn(text string) bool {
	return regexp.MustCompile(`--` + regexp.QuoteMeta(s.flag.Name) + `($|[^a-z0-9-])|\b` + regexp.QuoteMeta(s.flag.Name) + ` "`).MatchString(text)
}

func (s setting) quotedIn(text string) bool {
	m := quoted.FindStringSubmatch(text)
	return m != nil && slices.ContainsFunc(s.values, func(value string) bool {
		// One value can be a list of mount options, each perhaps NAME=VALUE.
		parts := strings.FieldsFunc(value, func(r rune) bool { return r == ',' || r == ' ' })
		return value == m[1] || slices.ContainsFunc(parts, func(part string) bool { return part == m[1] || strings.HasSuffix(part, "="+m[1]) })
	})
}
