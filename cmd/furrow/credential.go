package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/pb"
	"github.com/furrowfs/furrow/internal/suggest"
	"github.com/furrowfs/furrow/rpc"
)

func (a *app) credential() *cobra.Command {
	return group("credential", "Issue, list, rotate and revoke credentials", a.issue(), a.listCredentials(), a.rotate(), a.revoke())
}

func allCredentials(ctx context.Context, e *engine.Engine) (all []*pb.CredentialsReply_Entry, err error) {
	for q, more := new(pb.CredentialsRequest), true; err == nil && more; {
		var page *pb.CredentialsReply
		page, err = engine.Call(ctx, e, rpc.Credentials, q)
		for _, c := range page.GetCredentials() {
			q.From, all = c.Record.GetClaims().GetId()+1, append(all, c)
		}
		more = page.GetMore()
	}
	slices.SortStableFunc(all, func(a, b *pb.CredentialsReply_Entry) int {
		return strings.Compare(a.Record.GetName(), b.Record.GetName())
	})
	return all, err
}

// credentialNamed prefers one that holds to one that was revoked.
func credentialNamed(ctx context.Context, e *engine.Engine, name string) (found *pb.CredentialRecord, err error) {
	all, err := allCredentials(ctx, e)
	var names []string
	for _, c := range all {
		if names = append(names, c.Record.GetName()); c.Record.GetName() == name && (found == nil || c.Record.Revoked == 0) {
			found = c.Record
		}
	}
	if err == nil && found == nil {
		err = fmt.Errorf("no credential is named %q%s", name, suggest.Hint(name, names))
	}
	return found, err
}

// deliver asks for a credential, and writes a cluster.toml with it. The file may
// replace only an earlier generation of the same.
func (a *app) deliver(ctx context.Context, e *engine.Engine, q *pb.IssueRequest, path string) error {
	cluster, err := a.cluster()
	if err != nil {
		return err
	}
	if _, err := os.Lstat(path); path != "-" && !errors.Is(err, fs.ErrNotExist) {
		if cluster, err = config.Load(path); err != nil || cluster.Credential.Stated().GetId() != q.Claims.Id {
			return errors.Join(fmt.Errorf("%s exists, and does not hold this credential; name another file", shown(path)), err)
		}
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return err
		}
	}
	reply, err := engine.Call(ctx, e, rpc.Issue, q)
	if err == nil {
		cluster.Credential, err = auth.ParseCredential(reply.Credential)
	}
	if err != nil {
		return err
	}
	if path == "-" {
		err = cluster.Write(os.Stdout)
	} else {
		err = cluster.Save(path)
	}
	if err != nil {
		return fmt.Errorf("%w; the credential exists, so get a file for it with: furrow credential rotate %s FILE", err, q.Name)
	}
	return nil
}

func (a *app) rotate() *cobra.Command {
	cmd := a.administering("rotate NAME FILE", "Give a credential a new secret", arguments(2, 2), func(ctx context.Context, e *engine.Engine, args []string) error {
		c, err := credentialNamed(ctx, e, args[0])
		if err == nil {
			err = a.deliver(ctx, e, &pb.IssueRequest{Name: c.Name, Claims: &pb.Claims{Id: c.Claims.GetId(), Generation: c.Claims.GetGeneration() + 1}}, args[1])
		}
		if err == nil {
			_, err = fmt.Fprintf(os.Stderr, "The old copies still work. Put this file in their place, then run: furrow credential revoke --old %s\n", c.Name)
		}
		return err
	})
	cmd.Long = cmd.Short + `, and write it to FILE, or for - to standard output.
The old secret works until "revoke --old". Then mounts, servers and programs read their file again, and go on with their open files and locks.`
	return cmd
}

func (a *app) revoke() *cobra.Command {
	var old bool
	cmd := a.administering("revoke NAME", "Cut off all who use a credential", arguments(1, 1), func(ctx context.Context, e *engine.Engine, args []string) error {
		c, err := credentialNamed(ctx, e, args[0])
		if err != nil {
			return err
		}
		q := &pb.RevokeRequest{Id: c.Claims.GetId()}
		if old {
			if q.Before = c.Claims.GetGeneration(); q.Before == 0 {
				return fmt.Errorf("%s has no old copies, as it has never been rotated", c.Name)
			}
		}
		_, err = engine.Call(ctx, e, rpc.Revoke, q)
		return err
	})
	cmd.Flags().BoolVar(&old, "old", false, "only the copies from before the latest rotation")
	return cmd
}

type credentialStatus struct {
	Name string `json:"name"`
	ID   string `json:"id"`
	Role string `json:"role"`
	// State is valid, rotating (older generations hold too) or revoked.
	State      string    `json:"state"`
	Generation uint32    `json:"generation"`
	Issued     time.Time `json:"issued,omitzero"`
	UID        *uint32   `json:"uid,omitempty"`
	GID        *uint32   `json:"gid,omitempty"`
	Groups     []uint32  `json:"groups,omitempty"`
	ReadOnly   bool      `json:"read_only"`
	RootSquash bool      `json:"root_squash"`
	Subtree    string    `json:"subtree"`
	Exact      []byte    `json:"subtree_base64,omitempty"`
}

func describeCredential(entry *pb.CredentialsReply_Entry) credentialStatus {
	r, c, subtree := entry.Record, entry.Record.GetClaims(), string(entry.Subtree)
	s := credentialStatus{
		Name: r.GetName(), ID: fmt.Sprintf("%016x", c.GetId()), Role: word(c.GetRole()), State: "valid", Generation: c.GetGeneration(),
		ReadOnly: c.GetReadOnly(), RootSquash: c.GetSquashRoot(), Subtree: subtree, Exact: exact(subtree),
	}
	if r.GetRevoked() != 0 {
		s.State = "revoked"
	} else if r.GetOldest() < s.Generation {
		s.State = "rotating"
	}
	if r.GetIssued() != 0 {
		s.Issued = time.Unix(0, r.Issued)
	}
	if c.GetRole() == pb.Role_ROLE_USER {
		s.UID, s.GID, s.Groups = &c.Uid, &c.Gid, c.Groups
	}
	return s
}

func (s credentialStatus) cells() []string {
	issued, limits := "-", []string{}
	if !s.Issued.IsZero() {
		issued = s.Issued.Format(time.DateOnly)
	}
	if s.UID != nil {
		limits = append(limits, fmt.Sprintf("uid %d, gid %d", *s.UID, *s.GID))
	}
	if s.ReadOnly {
		limits = append(limits, "read-only")
	}
	if s.RootSquash {
		limits = append(limits, "root squashed")
	}
	if s.Subtree != "" {
		limits = append(limits, "under "+shown(s.Subtree))
	}
	return []string{shown(s.Name), s.Role, s.State, issued, s.ID, strings.Join(limits, ", ")}
}

func (a *app) listCredentials() *cobra.Command {
	var asJSON bool
	return jsonFlag(a.administering("list", "List the credentials, without their secrets", arguments(0, 0), func(ctx context.Context, e *engine.Engine, _ []string) error {
		entries, err := allCredentials(ctx, e)
		if err != nil {
			return err
		}
		var all []credentialStatus
		for _, entry := range entries {
			all = append(all, describeCredential(entry))
		}
		if asJSON {
			return printJSON(struct {
				Credentials []credentialStatus `json:"credentials"`
			}{all})
		}
		t := newTable()
		t.row("NAME", "ROLE", "STATE", "ISSUED", "ID", "LIMITS")
		for _, s := range all {
			t.row(s.cells()...)
		}
		return t.Flush()
	}), &asJSON)
}
