package main

import (
	"context"
	"errors"
	"net"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/internal/metrics"
)

// metricsFlag gives a daemon --metrics and --pprof. It listens before the daemon
// starts, so that a port that is taken stops nothing half way.
func (a *app) metricsFlag(cmd *cobra.Command) *cobra.Command {
	address := cmd.Flags().String("metrics", "", "serve Prometheus metrics and health checks at `HOST:PORT`; without a host, on loopback")
	profile, run := cmd.Flags().Bool("pprof", false, "serve Go's profiles there too"), cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch _, _, malformed := net.SplitHostPort(*address); {
		case *address == "" && *profile:
			return usage("--pprof needs --metrics")
		case *address != "" && malformed != nil:
			return usage("--metrics %q is not HOST:PORT", *address)
		case *address == "" || startsDaemon(cmd):
			return run(cmd, args)
		}
		a.started = true
		if a.metrics, err = metrics.Listen(*address); err != nil {
			return err
		}
		defer a.metrics.Close()
		a.metrics.Add(metrics.RDMAPorts)
		a.metrics.Add(func(_ context.Context, m metrics.Sink) error {
			m.With("version", version()).Gauge("build_info", "Always 1.", 1)
			return nil
		})
		if *profile {
			a.metrics.Profile()
		}
		a.log().Info("serving metrics", "url", a.metrics.URL())
		return run(cmd, args)
	}
	return cmd
}

// readiness says why a service does not serve just now. One without a check always does.
func readiness(s service) error {
	if checked, ok := s.(interface{ Ready() error }); ok {
		return checked.Ready()
	}
	return nil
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
	a.metrics.SetReady(func() error { return readiness(s) })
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
