package main

import (
	"context"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/furrowfs/furrow/rpc"
	"github.com/furrowfs/furrow/verbs"
)

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

func (a *app) version() *cobra.Command {
	var asJSON bool
	return jsonFlag(a.command("version", "Print the version, and whether RDMA can be used here", arguments(0, 0), func(context.Context, []string) error {
		v := struct {
			Version  string `json:"version"`
			Protocol int    `json:"protocol"`
			Go       string `json:"go"`
			RDMA     string `json:"rdma"`
		}{version(), rpc.Version, runtime.Version(), ""}
		if ports, err := verbs.Ports(); err != nil {
			v.RDMA = err.Error()
		} else {
			v.RDMA = "RDMA: " + count(len(ports), "port")
		}
		if asJSON {
			return printJSON(v)
		}
		return printf("furrow %s (protocol %d, %s)\n%s\n", v.Version, v.Protocol, v.Go, v.RDMA)
	}), &asJSON)
}
