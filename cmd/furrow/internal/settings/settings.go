// Package settings fills in a daemon's flags from the environment and from a
// TOML file. It knows no setting by name: every flag is one.
package settings

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/furrowfs/furrow/internal/suggest"
	"github.com/furrowfs/furrow/internal/tomlfile"
)

// Flag is the name of the flag that names the file.
const Flag = "settings"

const prefix = "FURROW_"

// Daemons holds the flags of each daemon, by its name.
type Daemons map[string]*pflag.FlagSet

// setting is a value for a flag, and where it was found.
type setting struct {
	flag   *pflag.Flag
	values []string
	origin string
}

// Applied is the settings that have taken effect.
type Applied []setting

// Apply sets those flags of a daemon that the command line left alone. For each,
// the first of these counts: FURROW_DAEMON_FLAG, FURROW_FLAG, the daemon's table
// in the file, the top of the file.
func (d Daemons) Apply(daemon string) (applied Applied, err error) {
	take := func(found []setting) {
		for _, s := range found {
			if !s.flag.Changed {
				s.flag.Changed, applied, err = true, append(applied, s), errors.Join(err, s.set())
			}
		}
	}
	take(d.environment(daemon))
	if path := d[daemon].Lookup(Flag).Value.String(); path != "" {
		found, unread := d.file(daemon, path)
		take(found)
		err = errors.Join(unread, err)
	}
	return applied, err
}

// keys lists what can be set for some daemons.
func (d Daemons) keys(daemons ...string) (names []string) {
	for _, daemon := range daemons {
		d[daemon].VisitAll(func(f *pflag.Flag) {
			if f.Name != "help" {
				names = append(names, f.Name)
			}
		})
	}
	return names
}

func (d Daemons) names() []string { return slices.Sorted(maps.Keys(d)) }

func variables(daemon, key string) []string {
	spell := func(name string) string { return prefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_")) }
	return []string{spell(daemon + "-" + key), spell(key)}
}

func isList(f *pflag.Flag) bool {
	_, is := f.Value.(pflag.SliceValue)
	return is
}

func (d Daemons) environment(daemon string) (found []setting) {
	for _, key := range d.keys(daemon) {
		for _, name := range variables(daemon, key) {
			s := setting{d[daemon].Lookup(key), []string{os.Getenv(name)}, name}
			if s.values[0] == "" {
				continue
			}
			if isList(s.flag) {
				s.values = strings.Split(s.values[0], ",")
			}
			found = append(found, s)
		}
	}
	return found
}

// Slips maps the environment's variables that are nearly those of a setting to
// what was probably meant. They are no error, as other programs share the environment.
func (d Daemons) Slips() map[string]string {
	var known []string
	for _, daemon := range d.names() {
		for _, key := range d.keys(daemon) {
			for _, name := range variables(daemon, key) {
				known = append(known, strings.TrimPrefix(name, prefix))
			}
		}
	}
	slips := map[string]string{}
	for _, pair := range os.Environ() {
		name, _, _ := strings.Cut(pair, "=")
		if rest, ours := strings.CutPrefix(name, prefix); ours {
			if meant := suggest.Nearest(rest, known); meant != "" && meant != rest {
				slips[name] = prefix + meant
			}
		}
	}
	return slips
}

// file returns what the file has for a daemon, with its own table first.
func (d Daemons) file(daemon, path string) (found []setting, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the settings: %w", err)
	}
	defer f.Close()
	entries, err := tomlfile.Read(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var shared []setting
	for _, e := range entries {
		s, mistake := d.entry(daemon, e)
		s.origin = fmt.Sprintf("%s: line %d", path, e.Line)
		switch {
		case mistake != nil && (e.Key == "version" || e.Table != "" && d[e.Table] == nil):
			return nil, fmt.Errorf("%s: %w", path, mistake) // what follows would only repeat it
		case mistake != nil:
			err = errors.Join(err, fmt.Errorf("%s: %w", path, mistake))
		case s.flag == nil:
		case e.Table == "":
			shared = append(shared, s)
		default:
			found = append(found, s)
		}
	}
	return append(found, shared...), err
}

// entry returns a setting without a flag for an entry that is another daemon's.
func (d Daemons) entry(daemon string, e tomlfile.Entry) (s setting, err error) {
	key, readers := strings.ReplaceAll(e.Key, "_", "-"), []string{daemon}
	switch {
	case e.Table == "":
		readers = d.names()
	case d[e.Table] == nil:
		advice := suggest.Hint(e.Table, d.names())
		if advice == "" {
			advice = "; the tables are " + strings.Join(d.names(), ", ")
		}
		return s, fmt.Errorf("line %d: unknown table [%s]%s", e.TableLine, e.Table, advice)
	case e.Table != daemon:
		return s, nil
	}
	switch {
	case key == Flag:
		return s, e.Errorf("one file of settings cannot name another")
	case !slices.Contains(d.keys(readers...), key):
		return s, e.Errorf("unknown key %q%s", e.Key, d.adviseOn(key, daemon, readers))
	}
	if s.flag = d[daemon].Lookup(key); s.flag != nil && e.List && !isList(s.flag) {
		return s, e.Errorf("%s takes one value, not a list", key)
	}
	for _, v := range e.Values {
		s.values = append(s.values, v.Text)
	}
	return s, nil
}

func (d Daemons) adviseOn(key, daemon string, readers []string) string {
	for _, other := range d.names() {
		if other != "up" && slices.Contains(d.keys(other), key) {
			return "; it belongs under [" + other + "]"
		}
	}
	if key == "version" {
		return "; if this is a cluster.toml, give it to --config"
	}
	if hint := suggest.Hint(key, d.keys(readers...)); hint != "" {
		return hint
	}
	return "; the keys are the flags that furrow " + daemon + " --help lists"
}
