package client

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/furrowfs/furrow/internal/id"
)

// Remove removes a file or an empty directory.
func (c *Client) Remove(ctx context.Context, name string) error {
	return c.remove(ctx, name, false)
}

// RemoveAll removes a file, or a directory and all that it holds. It follows no
// symbolic link, and succeeds if there is nothing to remove.
func (c *Client) RemoveAll(ctx context.Context, name string) error {
	if err := c.remove(ctx, name, true); !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return nil
}

func (c *Client) remove(ctx context.Context, name string, all bool) error {
	leaf, err := c.engine.Leaf(ctx, c.caller, name)
	switch {
	case err != nil:
		return pathError("remove", name, err)
	case leaf.Name == nil:
		return pathError("remove", name, syscall.EINVAL)
	}
	return c.removeEntry(ctx, leaf.Dir, leaf.Name, name, leaf.Slash, all)
}

func (c *Client) removeEntry(ctx context.Context, dir id.Ino, name []byte, path string, directory, all bool) error {
	_, err := c.engine.Remove(ctx, c.caller, dir, name, directory)
	if errors.Is(err, syscall.EISDIR) {
		_, err = c.engine.Remove(ctx, c.caller, dir, name, true)
	}
	if all && errors.Is(err, syscall.ENOTEMPTY) {
		found, lookupErr := c.engine.Lookup(ctx, c.caller, dir, nil, name)
		if lookupErr != nil {
			return pathError("remove", path, lookupErr)
		}
		if err := c.empty(ctx, found.ID(), strings.TrimRight(path, "/")); err != nil {
			return err
		}
		_, err = c.engine.Remove(ctx, c.caller, dir, name, true)
	}
	return pathError("remove", path, err)
}

// empty removes files many at a time, so that they share gfmd's syncs.
func (c *Client) empty(ctx context.Context, dir id.Ino, path string) error {
	const pageSize, atOnce = 1024, 16
	for after, more := uint64(0), true; more; {
		page, err := c.engine.ReadDir(ctx, c.caller, dir, after, pageSize, false)
		if err != nil {
			return pathError("remove", path, err)
		}
		var files errgroup.Group
		files.SetLimit(atOnce)
		for _, entry := range page.Entries {
			remove := func() error {
				err := c.removeEntry(ctx, dir, entry.Name, path+"/"+string(entry.Name), entry.Type == syscall.S_IFDIR, true)
				if errors.Is(err, syscall.ENOENT) {
					return nil
				}
				return err
			}
			if after = entry.Cookie; entry.Type != syscall.S_IFDIR {
				files.Go(remove)
			} else if err == nil {
				err = remove()
			}
		}
		if more = page.More; files.Wait() != nil || err != nil {
			return cmp.Or(files.Wait(), err)
		}
	}
	return nil
}
