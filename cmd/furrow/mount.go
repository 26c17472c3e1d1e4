package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/syslog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/fuse"
	"github.com/furrowfs/furrow/internal/fault"
	"github.com/furrowfs/furrow/internal/timing"
)

// daemonVariable tells a mount that it is the child of furrow mount --daemon.
const daemonVariable = "FURROW_DAEMON_CHILD"

func (a *app) mountOptions(lists []string) (o fuse.Options, err error) {
	o.Engine.Log = a.log()
	return o, asUsage(o.Set(strings.Join(lists, ",")))
}

func (a *app) mount() *cobra.Command {
	var lists []string
	var daemon, encrypt bool
	var wait time.Duration
	cmd := a.command("mount DIR", "Mount the cluster", arguments(1, 1), func(ctx context.Context, args []string) error {
		child := daemon && os.Getenv(daemonVariable) != ""
		if child {
			a.logTo = backgroundLog()
		}
		if encrypt {
			lists = append(lists, "encrypt")
		}
		options, err := a.mountOptions(lists)
		if err != nil {
			return err
		}
		cluster, err := a.cluster()
		if err != nil {
			return err
		}
		if daemon && !child {
			return startDaemon(ctx)
		}
		if cluster.Credential.Stated().GetReadOnly() {
			_ = options.Set("ro") // so that programs can tell before they try
		}
		// By its source, mount -a knows that a line of fstab is done.
		if child && os.Geteuid() == 0 && filepath.IsAbs(a.configFile) {
			options.Source = a.configFile
		}
		begun := time.Now()
		m, err := fuse.Start(ctx, args[0], cluster, options)
		for fault.KindOf(err) == fault.Unreachable && time.Since(begun) < wait && timing.Sleep(ctx, timing.Tick/10) == nil {
			m, err = fuse.Start(ctx, args[0], cluster, options)
		}
		if err != nil {
			return started(ctx, err)
		}
		if child {
			// Not earlier: only the caller's process group may look at a directory that is being automounted.
			_, _ = syscall.Setsid()
			_ = os.Chdir("/") // so as not to keep the caller's directory busy
		}
		if err = serve(ctx, a.measuring(m, m.Metrics), "mounted on %s", shown(m.Dir())); err != nil && child {
			a.log().Error("the mount has ended", "error", err) // nobody reads its output any more
		}
		return err
	})
	cmd.Long = cmd.Short + ". Stop it with Ctrl-C, umount or fusermount3 -u.\n\nOptions for -o:\n" + fuse.OptionHelp
	cmd.Flags().StringArrayVarP(&lists, "options", "o", nil, "comma-separated mount options")
	// As a flag, it is a setting that one line can make for a host's gfsd and its mounts.
	cmd.Flags().BoolVar(&encrypt, "encrypt", false, "the same as -o encrypt")
	cmd.Flags().DurationVar(&wait, "wait", 0, "how long to wait for a gfmd that is not running yet")
	cmd.Flags().BoolVar(&daemon, "daemon", false, "return once mounted, and go on in the background, logging to syslog")
	return a.metricsFlag(cmd)
}

// startsDaemon reports whether all that this process does is to start another.
func startsDaemon(cmd *cobra.Command) bool {
	daemon, _ := cmd.Flags().GetBool("daemon") // false for a command without the flag
	return daemon && os.Getenv(daemonVariable) == ""
}

// backgroundLog is syslog, if the host has one. A daemon's own output is a pipe
// that closes once it is ready, so nothing more may go there.
func backgroundLog() io.Writer {
	signal.Ignore(syscall.SIGPIPE)
	if w, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_INFO, "furrow"); err == nil {
		return w
	}
	return io.Discard
}

// startDaemon runs this command again, and relays what it says until
// it is ready or has failed.
func startDaemon(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Env = append(os.Environ(), daemonVariable+"=1")
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start the mount in the background: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })()
	var said []string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if strings.HasPrefix(lines.Text(), "ready") {
			return printf("%s (process %d)\n", lines.Text(), cmd.Process.Pid)
		}
		said = append(said, strings.TrimPrefix(lines.Text(), "furrow: "))
	}
	if err := cmd.Wait(); len(said) == 0 {
		return errors.Join(ctx.Err(), fmt.Errorf("the mount ended before it was ready: %w", err))
	}
	return errors.New(strings.Join(said, "\n"))
}
