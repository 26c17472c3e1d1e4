package main

import (
	"errors"
	"net"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/metrics"
)

// metricsFlag gives a daemon --metrics. It listens before the daemon starts, so
// that a port that is taken stops nothing half way.
func (a *app) metricsFlag(cmd *cobra.Command) *cobra.Command {
	address, run := cmd.Flags().String("metrics", "", "serve Prometheus metrics at `HOST:PORT`; without a host, on loopback"), cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if _, _, err := net.SplitHostPort(*address); err != nil && *address != "" {
			return usage("--metrics %q is not HOST:PORT", *address)
		}
		a.started = true
		if a.metrics, err = metrics.Listen(*address); err != nil {
			return err
		}
		defer a.metrics.Close()
		if a.metrics != nil {
			a.log().Info("serving metrics", "url", a.metrics.URL())
		}
		return run(cmd, args)
	}
	return cmd
}

// measured is a service that systemd and Prometheus know of. Both hear of its end before it comes.
type measured struct {
	service
	endpoint *metrics.Endpoint
}

func (a *app) measuring(s service, sources ...metrics.Source) service {
	for _, source := range sources {
		a.metrics.Add(source)
	}
	tellSystemd(daemon.SdNotifyReady)
	return measured{s, a.metrics}
}

func (m measured) Close() error {
	tellSystemd(daemon.SdNotifyStopping)
	return errors.Join(m.endpoint.Close(), m.service.Close())
}

// tellSystemd does nothing outside a unit of Type=notify. If the message is
// lost, systemd's time limit says so.
func tellSystemd(state string) { _, _ = daemon.SdNotify(false, state) }
