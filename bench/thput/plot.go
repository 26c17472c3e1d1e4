package thput

import (
	"fmt"
	"slices"

	"github.com/furrowfs/furrow/bench/internal/chart"
	"github.com/furrowfs/furrow/internal/size"
)

// Point is a result on a plot. Without a label, its route names its line.
type Point struct {
	Result
	Label string `json:"label"`
}

// Route names the transport, and the registration if it has one.
func (r Result) Route() string {
	if r.Registration == "none" {
		return r.Transport
	}
	return r.Transport + " " + r.Registration
}

// Plot draws throughput against the block size or, with byProcs, against the
// number of processes. Where the other of the two varies, each value has its lines.
func Plot(path, title string, byProcs bool, points []Point) error {
	c := chart.Chart{Title: title, Y: chart.Axis{Label: "MB/s"}}
	c.X = chart.Axis{Label: "block size", Log: true, Tick: func(v float64) string { return size.Bytes(v).String() }}
	split := func(p Point) (float64, string) { return float64(p.Block), fmt.Sprint("×", p.Procs) }
	if byProcs {
		c.X = chart.Axis{Label: "client processes", Tick: func(v float64) string { return fmt.Sprint(v) }}
		c.X.Log = slices.ContainsFunc(points, func(p Point) bool { return p.Procs > 16 })
		split = func(p Point) (float64, string) { return float64(p.Procs), size.Bytes(p.Block).String() }
	}
	others := map[string]bool{}
	for _, p := range points {
		_, other := split(p)
		others[other] = true
	}
	for _, p := range points {
		x, other := split(p)
		group := p.Label
		if group == "" {
			group = p.Route()
		}
		if len(others) > 1 {
			group += " " + other
		}
		c.Add(group, string(p.Op), x, p.MBPerSecond)
	}
	return c.Save(path)
}
