package fuse

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/size"
	"github.com/furrowfs/furrow/internal/suggest"
)

// Options says how to mount.
type Options struct {
	// DirectIO keeps file data out of the kernel's page cache.
	DirectIO   bool
	AllowOther bool
	// Source is what the table of mounts shows as mounted: "furrow", by default.
	Source string
	// Trace names a new file in which to record the opens for reading.
	Trace  string
	Engine engine.Options
	// kernel holds the options that are passed on as they are.
	kernel []string
}

// OptionHelp lists what Set accepts.
const OptionHelp = `  direct_io          bypass the kernel's page cache
  allow_other        let other users in
  ro                 read-only
  suid, dev, noexec  as in mount(8); the default is nosuid,nodev,exec
  encrypt            insist on encrypted data connections, which rules out RDMA
  transport=T        auto, shm, rdma or tcp
  registration=R     auto, static or dynamic
  near=NAME          the gfsd to prefer, in place of one on this host
  trace=FILE         record opens in a new file, for furrow bench prefetch
  timeout=60s        how long a call waits for a server
  attr_cache=1s      how old names and attributes may be
  buffer=256MiB      memory for reading ahead and writing behind
  inline_below=64k   smaller payloads ride on the socket
  dynamic_from=1MiB  where registration=auto turns dynamic
  arena=16MiB        what one server's arena may grow to
  pin_budget=256MiB  all pinned memory
  ports=4            the most RDMA ports that one link uses
  queue_pairs=2      queue pairs on each of them
  congestion=reno    TCP congestion control of data sockets`

// optionNames lists the first column of OptionHelp.
func optionNames() (names []string) {
	for line := range strings.Lines(OptionHelp) {
		column, _, _ := strings.Cut(strings.TrimSpace(line), "  ")
		column, _, _ = strings.Cut(column, "=")
		names = append(names, strings.Split(column, ", ")...)
	}
	return names
}

// Set applies a comma-separated list, as given to -o.
func (o *Options) Set(list string) error {
	for option := range strings.SplitSeq(list, ",") {
		if err := o.set(strings.TrimSpace(option)); err != nil {
			return err
		}
	}
	return o.Engine.Check()
}

func (o *Options) set(option string) (err error) {
	switch option {
	case "", "defaults", "noatime", "default_permissions":
	case "direct_io":
		o.DirectIO = true
	case "encrypt":
		o.Engine.Encrypt = true
	case "allow_other":
		o.AllowOther = true
	case "ro", "rw", "suid", "nosuid", "dev", "nodev", "exec", "noexec":
		o.kernel = append(o.kernel, option)
	default:
		if err = o.setValue(option); err != nil {
			return fmt.Errorf("mount option %q: %w", option, err)
		}
	}
	return nil
}

func setText[T ~string](field *T, value string) { *field = T(value) }

// positive refuses zero, which the engine would take for the default.
func positive[N ~int | ~int64](n N, err error) (N, error) {
	if err == nil && n <= 0 {
		err = errors.New("must be above zero")
	}
	return n, err
}

func (o *Options) setValue(option string) (err error) {
	e := &o.Engine
	key, value, _ := strings.Cut(option, "=")
	bytes := func() (n size.Bytes, err error) {
		err = n.Set(value)
		return n, err
	}
	var n size.Bytes
	switch key {
	case "transport":
		setText(&e.Transport, value)
	case "registration":
		setText(&e.Registration, value)
	case "near":
		e.Near = value
	case "trace":
		o.Trace = value
	case "congestion":
		e.Congestion = value
	case "timeout":
		e.Deadline, err = positive(time.ParseDuration(value))
	case "attr_cache":
		if e.AttrLife, err = time.ParseDuration(value); e.AttrLife < 0 {
			err = errors.New("cannot be negative")
		}
		e.AttrLife = cmp.Or(e.AttrLife, -1)
	case "buffer":
		n, err = positive(bytes())
		e.BufferMemory = int64(n)
	case "inline_below":
		n, err = bytes()
		e.InlineBelow = max(int(n), 1)
	case "dynamic_from":
		n, err = bytes()
		e.DynamicFrom = max(int(n), 1)
	case "arena":
		n, err = positive(bytes())
		e.ArenaSize = int(n)
	case "ports":
		e.Ports, err = positive(strconv.Atoi(value))
	case "queue_pairs":
		e.QueuePairs, err = positive(strconv.Atoi(value))
	case "pin_budget":
		n, err = positive(bytes())
		e.PinBudget = int64(n)
	default:
		if hint := suggest.Hint(key, optionNames()); hint != "" && !slices.Contains(optionNames(), key) {
			return errors.New("unknown" + hint)
		}
		return fmt.Errorf("unknown; the options are:\n%s", OptionHelp)
	}
	if value == "" {
		return fmt.Errorf("needs a value, as in %s=VALUE", key)
	}
	return err
}
