package main

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/fuse"
)

// helperName is the name under which mount(8) runs this program, through a link.
const helperName = "mount.furrow"

// The exit statuses of mount(8).
const (
	helperUsage  = 1
	helperFailed = 32
)

// passedOver are the options that mount(8) and systemd have acted on, and those
// that ask for nothing that Furrow does.
var passedOver = strings.Fields(`_netdev nofail auto noauto user users nouser owner group comment async
	atime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime nolazytime`)

func isMountHelper() bool {
	return filepath.Base(os.Args[0]) == helperName && os.Getenv(daemonVariable) == ""
}

// runMountHelper turns what mount(8) asks for into furrow mount --daemon.
func (a *app) runMountHelper(ctx context.Context) int {
	var lists []string
	var sloppy, fake bool
	var line []string
	cmd := &cobra.Command{Use: helperName + " CLUSTER.TOML DIR", Args: arguments(2, 2), SilenceErrors: true, SilenceUsage: true}
	cmd.Short = "Mount a Furrow cluster for mount -t furrow and /etc/fstab"
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		line, err = a.mountLine(args[0], args[1], strings.Join(lists, ","), sloppy)
		return err
	}
	flags := cmd.Flags()
	flags.StringArrayVarP(&lists, "options", "o", nil, "the options and flags of furrow mount")
	flags.BoolVarP(&sloppy, "sloppy", "s", false, "pass over unknown options")
	flags.BoolVarP(&fake, "fake", "f", false, "do not mount")
	flags.BoolP("no-mtab", "n", false, "has no effect")
	flags.BoolP("verbose", "v", false, "has no effect")
	flags.StringP("types", "t", "", "has no effect")
	status := a.execute(ctx, cmd)
	if line != nil && !fake {
		os.Args = append(os.Args[:1], line...) // which the daemon is started with
		status = a.execute(ctx, a.root())
	}
	return map[int]int{exitUsage: helperUsage, exitFailed: helperFailed}[status]
}

func (a *app) mountLine(configFile, dir, list string, sloppy bool) ([]string, error) {
	mount, _, err := a.root().Find([]string{"mount"})
	// At boot, the cluster may be starting too.
	line := []string{"mount", "--daemon", "--config", configFile, "--wait", "60s"}
	if os.Geteuid() == 0 {
		line = append(line, "-o", "allow_other")
	}
	for option := range strings.SplitSeq(list, ",") {
		name, _, _ := strings.Cut(option, "=")
		flag := strings.ReplaceAll(name, "_", "-")
		switch {
		case name == "remount":
			return nil, usage("the options of a mount cannot be changed; unmount it, and mount it again")
		case slices.Contains(passedOver, name), strings.HasPrefix(strings.ToLower(name), "x-"):
		case mount.Flag(flag) != nil:
			line = append(line, "--"+flag+option[len(name):])
		case !sloppy || new(fuse.Options).Set(option) == nil:
			line = append(line, "-o", option)
		}
	}
	return append(line, "--", dir), err
}
