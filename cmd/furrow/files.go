package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/client"
	"github.com/furrowfs/furrow/internal/size"
)

// each goes on after a failure, as the shell's own tools do.
func each(ctx context.Context, paths []string, do func(path string) error) (err error) {
	for _, path := range paths {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		err = errors.Join(err, do(path))
	}
	return err
}

func (a *app) cat() *cobra.Command {
	return a.onData("cat PATH...", "Print files", arguments(1, -1), func(ctx context.Context, c *client.Client, args []string) error {
		return each(ctx, args, func(name string) error { return cat(ctx, c, name, os.Stdout) })
	})
}

func cat(ctx context.Context, c *client.Client, name string, to io.Writer) error {
	f, err := c.Open(ctx, name)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.Copy(to, f.WithContext(ctx))
	return err
}

func (a *app) mkdir() *cobra.Command {
	var parents bool
	cmd := a.onNames("mkdir PATH...", "Make directories", arguments(1, -1), func(ctx context.Context, c *client.Client, args []string) error {
		return each(ctx, args, func(name string) error {
			if parents {
				return c.MkdirAll(ctx, name, 0o777)
			}
			return c.Mkdir(ctx, name, 0o777)
		})
	})
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "make missing parents too, and accept a directory that exists")
	return cmd
}

func (a *app) rm() *cobra.Command {
	var recursive, force bool
	cmd := a.onNames("rm PATH...", "Remove files and empty directories", arguments(1, -1), func(ctx context.Context, c *client.Client, args []string) error {
		return each(ctx, args, func(name string) error {
			err := c.Remove(ctx, name)
			switch {
			case recursive && errors.Is(err, syscall.ENOTEMPTY):
				return c.RemoveAll(ctx, name)
			case errors.Is(err, syscall.ENOTEMPTY):
				return fmt.Errorf("%w; -r removes it with all that it holds", err)
			case errors.Is(err, syscall.EINVAL):
				return fmt.Errorf("%w; the top directory, . and .. cannot be removed", err)
			case force && errors.Is(err, os.ErrNotExist):
				return nil
			}
			return err
		})
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "remove directories with all that they hold")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "accept a path that does not exist")
	return cmd
}

func (a *app) mv() *cobra.Command {
	return a.onNames("mv FROM TO", "Rename a file, or move it into a directory", arguments(2, 2), func(ctx context.Context, c *client.Client, args []string) error {
		to := args[1]
		if info, err := c.Stat(ctx, to); err == nil && info.IsDir() {
			to = strings.TrimSuffix(to, "/") + "/" + path.Base(args[0])
		}
		err := c.Rename(ctx, args[0], to)
		switch {
		case errors.Is(err, syscall.EXDEV):
			return fmt.Errorf("%w; a file cannot move across the border of a quota or a cloud tree: copy it, and remove the original", err)
		case errors.Is(err, syscall.EINVAL):
			return fmt.Errorf("%w; a directory cannot move into itself", err)
		}
		return err
	})
}

func (a *app) df() *cobra.Command {
	var asJSON bool
	return jsonFlag(a.onNames("df [PATH]", "Show the space in the cluster, or in a path's quota", arguments(0, 1), func(ctx context.Context, c *client.Client, args []string) error {
		s, err := c.Space(ctx, append(args, "/")[0])
		if err != nil {
			return err
		}
		used := s.TotalBytes - s.FreeBytes
		if asJSON {
			var freeFiles *int64
			if s.TotalFiles > 0 {
				freeFiles = &s.FreeFiles
			}
			return printJSON(struct {
				Total     int64  `json:"total_bytes"`
				Used      int64  `json:"used_bytes"`
				Free      int64  `json:"free_bytes"`
				Files     int64  `json:"total_files,omitzero"`
				FreeFiles *int64 `json:"free_files,omitzero"`
			}{s.TotalBytes, used, s.FreeBytes, s.TotalFiles, freeFiles})
		}
		t := newTable()
		t.row("", "TOTAL", "USED", "FREE")
		if t.row("bytes", size.Bytes(s.TotalBytes).String(), size.Bytes(used).String(), size.Bytes(s.FreeBytes).String()); s.TotalFiles > 0 {
			t.row("files", strconv.FormatInt(s.TotalFiles, 10), strconv.FormatInt(s.TotalFiles-s.FreeFiles, 10), strconv.FormatInt(s.FreeFiles, 10))
		}
		return t.Flush()
	}), &asJSON)
}
