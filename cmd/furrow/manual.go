package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manual is for packagers. cobra's own generator would read the help as
// Markdown, which it is not, and lose its columns.
func (a *app) manual(root *cobra.Command) *cobra.Command {
	cmd := a.command("manual DIR", "Write a man page for each command", arguments(1, 1), func(_ context.Context, args []string) error {
		if err := os.MkdirAll(args[0], 0o755); err != nil {
			return err
		}
		return writePages(root, args[0])
	})
	cmd.Hidden = true
	return cmd
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`)

// roff makes one line of text safe wherever it stands.
func roff(text string) string { return `\&` + roffEscapes.Replace(text) }

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func writePages(cmd *cobra.Command, dir string) error {
	var b strings.Builder
	fmt.Fprintf(&b, ".TH %s 1 \"\" Furrow \"Furrow manual\"\n.nh\n.ad l\n.SH NAME\n%s \\- %s\n.SH SYNOPSIS\n%s\n",
		strings.ToUpper(pageName(cmd)), pageName(cmd), roffEscapes.Replace(cmd.Short), roff(cmd.UseLine()))
	if cmd.Long != "" {
		b.WriteString(".SH DESCRIPTION\n")
	}
	for line := range strings.Lines(cmd.Long) {
		if line = strings.TrimRight(line, "\n"); strings.HasPrefix(line, " ") {
			fmt.Fprintf(&b, ".nf\n%s\n.fi\n", roff(line))
		} else if line == "" {
			b.WriteString(".PP\n")
		} else {
			b.WriteString(roff(line) + "\n")
		}
	}
	if cmd.HasAvailableSubCommands() {
		b.WriteString(".SH COMMANDS\n")
	}
	for _, below := range cmd.Commands() {
		if !below.IsAvailableCommand() {
			continue
		}
		fmt.Fprintf(&b, ".TP\n.BR %s (1)\n%s\n", roff(pageName(below)), roff(below.Short))
		if err := writePages(below, dir); err != nil {
			return err
		}
	}
	b.WriteString(".SH OPTIONS\n")
	for _, flags := range []*pflag.FlagSet{cmd.LocalFlags(), cmd.InheritedFlags()} {
		flags.VisitAll(func(f *pflag.Flag) { b.WriteString(describeFlag(f)) })
	}
	b.WriteString(".SH EXIT STATUS\n0 if done, 1 for a failure, and 2 for wrong usage.\n.SH SEE ALSO\n")
	if cmd.HasParent() {
		fmt.Fprintf(&b, ".BR %s (1),\n", roff(pageName(cmd.Parent())))
	}
	b.WriteString("the pages in /usr/share/doc/furrow/docs\n")
	return os.WriteFile(filepath.Join(dir, pageName(cmd)+".1"), []byte(b.String()), 0o644)
}

// describeFlag takes the text from the flag's line in --help, which has its default.
func describeFlag(f *pflag.Flag) string {
	alone := pflag.NewFlagSet("", pflag.ContinueOnError)
	alone.AddFlag(f)
	name, text, shown := strings.Cut(strings.TrimSpace(alone.FlagUsages()), "  ")
	if !shown {
		return ""
	}
	return fmt.Sprintf(".TP\n\\fB%s\\fR\n%s\n", roff(name), roff(strings.Join(strings.Fields(text), " ")))
}
