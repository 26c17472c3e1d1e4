package replication

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/furrowfs/furrow/bench/internal/chart"
	"github.com/furrowfs/furrow/internal/size"
)

// PlotTraffic draws the bytes sent against the block size, one file a workload.
func PlotTraffic(dir string, results []Comparison) (err error) {
	charts := map[string]*chart.Chart{}
	for _, comparison := range results {
		name := comparison[0].Workload
		if charts[name] == nil {
			charts[name] = &chart.Chart{
				Title: fmt.Sprintf("Measured traffic between replicas: %s (generated)", name),
				X:     chart.Axis{Label: "block size", Log: true, Tick: func(v float64) string { return size.Bytes(v).String() }},
				Y:     chart.Axis{Label: "kB sent", Log: true},
			}
		}
		for _, t := range comparison {
			charts[name].Add(t.Encoding, "", float64(t.Block), float64(t.Sent)/1e3)
		}
	}
	for name, c := range charts {
		err = errors.Join(err, c.Save(filepath.Join(dir, "traffic-"+name+".png")))
	}
	return err
}

// PlotModels draws the response times of the closed network, and of one router.
func PlotModels(dir string, comparison Comparison, link Link) error {
	about := fmt.Sprintf("%s, %v blocks, %s", comparison[0].Workload, size.Bytes(comparison[0].Block), link.Name)
	response := chart.Axis{Label: "response time (ms)", Log: true}
	closed := chart.Chart{Title: "Model of two routers: " + about, X: chart.Axis{Label: "population (nodes × replicas)"}, Y: response, Smooth: true}
	open := chart.Chart{Title: "Model of one M/M/1 router: " + about, X: chart.Axis{Label: "writes a second"}, Y: response, Smooth: true}
	for _, t := range comparison {
		r := link.Router(t.PerWrite())
		for n := 1; n <= MaxPopulation; n++ {
			closed.Add(t.Encoding, "", float64(n), 1e3*r.Closed(n))
		}
		for percent := range 100 {
			rate := r.Saturation() * float64(percent) / 100
			open.Add(t.Encoding, "", rate, 1e3*r.Open(rate))
		}
	}
	suffix := fmt.Sprintf("-%s-%s.png", comparison[0].Workload, link.Name)
	return errors.Join(closed.Save(filepath.Join(dir, "network"+suffix)), open.Save(filepath.Join(dir, "router"+suffix)))
}
