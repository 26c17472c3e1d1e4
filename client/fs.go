package client

import (
	"context"
	"io/fs"
)

// FS returns the cluster as a read-only [fs.FS], which is also an [fs.StatFS],
// [fs.ReadDirFS], [fs.ReadFileFS] and [fs.ReadLinkFS]. ctx applies to all that is
// done through it.
func (c *Client) FS(ctx context.Context) fs.FS { return tree{c, ctx} }

type tree struct {
	client *Client
	ctx    context.Context
}

func checked[T any](t tree, op, name string, do func(context.Context, string) (T, error)) (result T, err error) {
	if !fs.ValidPath(name) {
		return result, pathError(op, name, fs.ErrInvalid)
	}
	return do(t.ctx, name)
}

func (t tree) Open(name string) (fs.File, error) {
	f, err := checked(t, "open", name, t.client.Open)
	if err != nil {
		return nil, err
	}
	return f.WithContext(t.ctx), nil
}

func (t tree) Stat(name string) (fs.FileInfo, error) { return checked(t, "stat", name, t.client.Stat) }
func (t tree) Lstat(name string) (fs.FileInfo, error) {
	return checked(t, "lstat", name, t.client.Lstat)
}
func (t tree) ReadLink(name string) (string, error) {
	return checked(t, "readlink", name, t.client.Readlink)
}
func (t tree) ReadFile(name string) ([]byte, error) {
	return checked(t, "open", name, t.client.ReadFile)
}
func (t tree) ReadDir(name string) ([]fs.DirEntry, error) {
	return checked(t, "open", name, t.client.ReadDir)
}
