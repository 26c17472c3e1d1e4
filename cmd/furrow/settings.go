package main

import (
	"errors"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/furrowfs/furrow/cmd/furrow/internal/settings"
)

// withSettings lets daemons take any of their flags from the environment or a file.
func (a *app) withSettings(commands ...*cobra.Command) []*cobra.Command {
	for _, cmd := range commands {
		cmd.Flags().String(settings.Flag, "", "a TOML `FILE` whose keys are these flags; variables such as FURROW_LOG_LEVEL set them too")
		run := cmd.RunE
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			daemons := flagsOf(commands)
			applied, err := daemons.Apply(cmd.Name())
			if err != nil {
				return asUsage(err)
			}
			for name, meant := range daemons.Slips() {
				a.log().Warn("ignored a variable; did you mean "+meant+"?", "name", name)
			}
			err = run(cmd, args)
			if _, wrong := errors.AsType[usageError](err); wrong {
				return asUsage(applied.Blame(err))
			}
			return err
		}
	}
	return commands
}

func flagsOf(commands []*cobra.Command) settings.Daemons {
	daemons := settings.Daemons{}
	for _, cmd := range commands {
		flags := pflag.NewFlagSet(cmd.Name(), pflag.ContinueOnError)
		flags.AddFlagSet(cmd.Flags())
		flags.AddFlagSet(cmd.InheritedFlags())
		daemons[cmd.Name()] = flags
	}
	return daemons
}
