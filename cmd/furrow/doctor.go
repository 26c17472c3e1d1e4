package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/cmd/furrow/internal/doctor"
	"github.com/furrowfs/furrow/internal/config"
)

type diagnosis struct {
	Faults   int              `json:"faults"`
	Warnings int              `json:"warnings"`
	Findings []doctor.Finding `json:"findings"`
}

func (a *app) doctor() *cobra.Command {
	var asJSON bool
	var o doctor.Options
	cmd := a.command("doctor", "Check this host and its way to each server, and say what to fix", arguments(0, 0), func(ctx context.Context, _ []string) error {
		o.ConfigFile = cmp.Or(a.configFile, os.Getenv(config.Variable))
		d := diagnosis{Findings: doctor.Examine(ctx, o)}
		for _, f := range d.Findings {
			switch f.Result {
			case doctor.Fault:
				d.Faults++
			case doctor.Warning:
				d.Warnings++
			}
		}
		err := ctx.Err()
		switch {
		case err != nil:
		case asJSON:
			err = printJSON(d)
		default:
			err = d.print()
		}
		if err == nil && d.Faults > 0 {
			err = fmt.Errorf("doctor found %s", count(d.Faults, "fault"))
		}
		return err
	})
	cmd.Long = cmd.Short + ".\nWithout a cluster it checks only the host. Run it as the user, and under the limits, that Furrow runs with."
	cmd.Flags().BoolVar(&o.NeedRDMA, "need-rdma", false, "count it as a fault where there is no RDMA")
	return jsonFlag(cmd, &asJSON)
}

func (d diagnosis) print() error {
	t := newTable()
	for _, f := range d.Findings {
		result, text := string(f.Result), f.Detail
		if f.Result == doctor.Fault {
			result = strings.ToUpper(result)
		}
		if f.Subject != "" {
			text = f.Subject + ": " + text
		}
		if t.row(result, string(f.Check), harmless(text)); f.Fix != "" {
			t.row("", "", "fix: "+harmless(f.Fix))
		}
	}
	t.row(fmt.Sprintf("\n%s, %s", count(d.Faults, "fault"), count(d.Warnings, "warning")))
	return t.Flush()
}
