package main

import (
	"context"
	"errors"
	"os/user"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/engine"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

func (a *app) issue() *cobra.Command {
	var subtree, ids string
	claims := &pb.Claims{Id: uint64(id.Random[id.Credential]())}
	check := func(_ *cobra.Command, args []string) error {
		claims.Role = pb.Role(pb.Role_value["ROLE_"+strings.ToUpper(args[0])])
		switch role := claims.Role; {
		case role == pb.Role_ROLE_UNSPECIFIED:
			return usage("unknown role %q: choose one of user, host, server, admin", args[0])
		case ids != "" && role != pb.Role_ROLE_USER:
			return usage("--ids is for a user's credential")
		case claims.SquashRoot && role != pb.Role_ROLE_HOST:
			return usage("--root-squash is for a host's credential")
		case (claims.ReadOnly || subtree != "") && role != pb.Role_ROLE_USER && role != pb.Role_ROLE_HOST:
			return usage("--read-only and --subtree are for a user's or a host's credential")
		case role == pb.Role_ROLE_USER:
			return setIDs(claims, args[1], ids)
		}
		return nil
	}
	var cmd *cobra.Command
	cmd = a.administering("issue ROLE NAME FILE", "Write a cluster.toml with a new credential", cobra.MatchAll(arguments(3, 3), check), func(ctx context.Context, e *engine.Engine, args []string) error {
		// An empty path, as from an unset variable, must not mean the whole cluster.
		if cmd.Flags().Changed("subtree") {
			found, err := resolve(ctx, e, "subtree", subtree)
			if err == nil && !found.Is(syscall.S_IFDIR) {
				err = about("subtree", subtree, syscall.ENOTDIR)
			}
			if err != nil {
				return err
			}
			claims.Top = found.Ino
		}
		return a.deliver(ctx, e, &pb.IssueRequest{Name: args[1], Claims: claims}, args[2])
	})
	cmd.Long = cmd.Short + `. FILE may be - for standard output. The roles:

  user    acts as one user: this host's account NAME, or as --ids says
  host    acts as any user, as a mount for several must
  server  runs a gfsd
  admin   does everything`
	flags := cmd.Flags()
	flags.StringVar(&ids, "ids", "", "the user's `UID:GID[,GID...]`; the first group is the main one")
	flags.BoolVar(&claims.SquashRoot, "root-squash", false, "take the host's root for nobody")
	flags.BoolVar(&claims.ReadOnly, "read-only", false, "allow no change")
	flags.StringVar(&subtree, "subtree", "", "allow only the directory at `PATH`, and what is under it")
	return cmd
}

func setIDs(claims *pb.Claims, name, ids string) error {
	if ids == "" {
		account, err := user.Lookup(name)
		if err != nil {
			return usage("this host has no account %q; give --ids UID:GID", name)
		}
		groups, err := account.GroupIds()
		if err != nil {
			return errors.Join(err, usage("give --ids UID:GID"))
		}
		ids = account.Uid + ":" + strings.Join(append([]string{account.Gid}, groups...), ",")
	}
	uid, gids, _ := strings.Cut(ids, ":")
	var numbers []uint32
	for _, text := range append([]string{uid}, strings.Split(gids, ",")...) {
		n, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return usage("--ids %q is not UID:GID[,GID...], in numbers", ids)
		}
		numbers = append(numbers, uint32(n))
	}
	claims.Uid, claims.Gid, claims.Groups = numbers[0], numbers[1], numbers[2:]
	return nil
}
