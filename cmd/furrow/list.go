package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/client"
)

// description is a file's attributes, as JSON.
type description struct {
	Name       string    `json:"name"`
	ExactName  []byte    `json:"name_base64,omitempty"`
	Path       string    `json:"path"`
	ExactPath  []byte    `json:"path_base64,omitempty"`
	Type       string    `json:"type"`
	Size       int64     `json:"size"`
	Allocated  int64     `json:"allocated_bytes"`
	Mode       string    `json:"mode"`
	UID        uint32    `json:"uid"`
	GID        uint32    `json:"gid"`
	Links      uint64    `json:"links"`
	Inode      uint64    `json:"inode"`
	Atime      time.Time `json:"atime"`
	Mtime      time.Time `json:"mtime"`
	Ctime      time.Time `json:"ctime"`
	Target     string    `json:"target,omitempty"`
	ExactLink  []byte    `json:"target_base64,omitempty"`
	permission string
	// title is the name in a directory's listing, and otherwise the path.
	title string
}

var fileTypes = map[uint32]struct{ letter, name string }{
	syscall.S_IFREG: {"-", "file"}, syscall.S_IFDIR: {"d", "directory"}, syscall.S_IFLNK: {"l", "symlink"}, syscall.S_IFIFO: {"p", "fifo"},
	syscall.S_IFSOCK: {"s", "socket"}, syscall.S_IFBLK: {"b", "block_device"}, syscall.S_IFCHR: {"c", "character_device"},
}

func describe(ctx context.Context, c *client.Client, path, title string, info fs.FileInfo) (d description, err error) {
	st := info.Sys().(*syscall.Stat_t)
	kind := fileTypes[st.Mode&syscall.S_IFMT]
	d = description{
		Name: info.Name(), ExactName: exact(info.Name()), Path: path, ExactPath: exact(path), title: title,
		Type: kind.name, Size: st.Size, Allocated: st.Blocks * 512, Mode: fmt.Sprintf("%04o", st.Mode&0o7777),
		UID: st.Uid, GID: st.Gid, Links: uint64(st.Nlink), Inode: st.Ino, permission: kind.letter + permissions(st.Mode), //nolint:unconvert // 32 bits on arm64
		Atime: time.Unix(st.Atim.Unix()), Mtime: time.Unix(st.Mtim.Unix()), Ctime: time.Unix(st.Ctim.Unix()),
	}
	if info.Mode()&fs.ModeSymlink != 0 {
		d.Target, err = c.Readlink(ctx, path)
		d.ExactLink = exact(d.Target)
	}
	return d, err
}

// permissions spells a mode as ls does.
func permissions(mode uint32) string {
	text := []byte(fs.FileMode(mode & 0o777).String()[1:])
	for i, marks := range []string{"Ss", "Ss", "Tt"} {
		if mode&(syscall.S_ISUID>>i) != 0 {
			text[3*i+2] = marks[mode>>(6-3*i)&1]
		}
	}
	return string(text)
}

func (d description) label() string {
	if d.Target != "" {
		return shown(d.title) + " -> " + shown(d.Target)
	}
	return shown(d.title)
}

func (a *app) ls() *cobra.Command {
	var long, asJSON bool
	cmd := a.onNames("ls [PATH]", "List a directory", arguments(0, 1), func(ctx context.Context, c *client.Client, args []string) error {
		all, err := list(ctx, c, append(args, "/")[0], long || asJSON)
		if err != nil {
			return err
		}
		if asJSON {
			return printJSON(struct {
				Entries []description `json:"entries"`
			}{all})
		}
		t := newTable()
		for _, d := range all {
			if long {
				t.row(d.permission, fmt.Sprint(d.Links), fmt.Sprint(d.UID), fmt.Sprint(d.GID), fmt.Sprint(d.Size), d.Mtime.Format(time.DateTime), d.label())
			} else {
				t.row(shown(d.title))
			}
		}
		return t.Flush()
	})
	cmd.Flags().BoolVarP(&long, "long", "l", false, "show mode, links, owner, group, size and time")
	return jsonFlag(cmd, &asJSON)
}

func list(ctx context.Context, c *client.Client, path string, details bool) ([]description, error) {
	if info, err := c.Stat(ctx, path); err != nil || !info.IsDir() {
		d, err := describePath(ctx, c, path)
		return []description{d}, err
	}
	entries, err := c.ReadDir(ctx, path)
	if err != nil {
		return nil, err
	}
	all := make([]description, 0, len(entries))
	for _, entry := range entries {
		d := description{title: entry.Name()}
		if details {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil {
				d, err = describe(ctx, c, strings.TrimRight(path, "/")+"/"+d.title, d.title, info)
			}
		}
		if err == nil {
			all = append(all, d)
		} else if !errors.Is(err, fs.ErrNotExist) { // it may just have been removed
			return nil, err
		}
	}
	return all, nil
}

func describePath(ctx context.Context, c *client.Client, path string) (description, error) {
	info, err := c.Lstat(ctx, path)
	if err != nil {
		return description{}, err
	}
	return describe(ctx, c, path, path, info)
}

func (a *app) stat() *cobra.Command {
	var asJSON bool
	return jsonFlag(a.onNames("stat PATH...", "Show files' attributes", arguments(1, -1), func(ctx context.Context, c *client.Client, args []string) error {
		return each(ctx, args, func(path string) error {
			d, err := describePath(ctx, c, path)
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(d)
			}
			t := newTable()
			t.row("name", d.label())
			t.row("type", strings.ReplaceAll(d.Type, "_", " "))
			t.row("size", fmt.Sprintf("%d (%d allocated)", d.Size, d.Allocated))
			t.row("mode", fmt.Sprintf("%s (%s)", d.Mode, d.permission))
			t.row("owner", fmt.Sprintf("%d:%d", d.UID, d.GID))
			t.row("inode", fmt.Sprintf("%d (%s)", d.Inode, count(d.Links, "link")))
			t.row("accessed", d.Atime.Format(time.RFC3339Nano))
			t.row("modified", d.Mtime.Format(time.RFC3339Nano))
			t.row("changed", d.Ctime.Format(time.RFC3339Nano))
			return t.Flush()
		})
	}), &asJSON)
}
