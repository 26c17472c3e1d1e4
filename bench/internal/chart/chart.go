// Package chart draws the benchmarks' plots, all in one style.
package chart

import (
	"cmp"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255},
}

// Axis describes one axis. A linear one starts at zero.
type Axis struct {
	Label string
	Log   bool
	// Tick, if set, puts a tick at each value of the data, and names it.
	Tick func(float64) string
}

// Chart is a set of lines. Lines of one group share a colour, and lines of one
// kind a dash pattern.
type Chart struct {
	Title string
	X, Y  Axis
	// Smooth leaves out the points' marks, for computed curves.
	Smooth bool

	lines []line
}

type line struct {
	group, kind string
	points      plotter.XYs
}

// Add appends a point to a line. It skips one that the axes cannot show.
func (c *Chart) Add(group, kind string, x, y float64) {
	if math.IsInf(y, 0) || math.IsNaN(y) || c.X.Log && x <= 0 || c.Y.Log && y <= 0 {
		return
	}
	i := slices.IndexFunc(c.lines, func(l line) bool { return l.group == group && l.kind == kind })
	if i < 0 {
		i, c.lines = len(c.lines), append(c.lines, line{group: group, kind: kind})
	}
	c.lines[i].points = append(c.lines[i].points, plotter.XY{X: x, Y: y})
}

// Save writes a PNG, and makes its directory if need be.
func (c *Chart) Save(path string) error {
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.Title.Padding = c.Title, vg.Points(8)
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 225}, color.Gray{Y: 225}
	p.Add(grid)
	var groups, kinds []string
	var xs, ys []float64
	var legendWidth vg.Length
	for _, l := range c.lines {
		slices.SortStableFunc(l.points, func(a, b plotter.XY) int { return cmp.Compare(a.X, b.X) })
		stroke, marks, err := plotter.NewLinePoints(l.points)
		if err != nil {
			return err
		}
		for _, point := range l.points {
			xs, ys = append(xs, point.X), append(ys, point.Y)
		}
		shade, kind := palette[rank(&groups, l.group)%len(palette)], rank(&kinds, l.kind)
		stroke.Color, stroke.Width, stroke.Dashes = shade, vg.Points(1.5), plotutil.Dashes(kind)
		marks.Color, marks.Shape, marks.Radius = shade, plotutil.Shape(kind), vg.Points(3)
		name := l.group + " " + l.kind
		legendWidth = max(legendWidth, legend.TextStyle.Width(name))
		if c.Smooth {
			p.Add(stroke)
			legend.Add(name, stroke)
		} else {
			p.Add(stroke, marks)
			legend.Add(name, stroke, marks)
		}
	}
	c.X.apply(&p.X, xs)
	c.Y.apply(&p.Y, ys)

	// The legend has a column of its own, so that it covers no line.
	const margin = 10
	legendWidth += legend.ThumbnailWidth + 3*margin
	image := vgimg.NewWith(vgimg.UseWH(6.5*vg.Inch+legendWidth, 4.2*vg.Inch), vgimg.UseDPI(120))
	canvas := draw.Crop(draw.New(image), margin, -margin, margin, -margin)
	p.Draw(draw.Crop(canvas, 0, -legendWidth, 0, 0))
	legend.Top, legend.Left, legend.Padding = true, true, vg.Points(3)
	legend.Draw(draw.Crop(canvas, canvas.Size().X-legendWidth+2*margin, 0, 0, -3*margin))
	return writePNG(path, image)
}

// rank returns the place of name in the order of first appearance.
func rank(seen *[]string, name string) int {
	if !slices.Contains(*seen, name) {
		*seen = append(*seen, name)
	}
	return slices.Index(*seen, name)
}

func (a Axis) apply(axis *plot.Axis, values []float64) {
	axis.Label.Text = a.Label
	switch {
	case len(values) == 0:
		return
	case a.Log:
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
		axis.Min, axis.Max = axis.Min/1.15, axis.Max*1.15
		if a.Tick == nil { // whole decades, so that some ticks have labels
			axis.Min, axis.Max = math.Pow(10, math.Floor(math.Log10(axis.Min))), math.Pow(10, math.Ceil(math.Log10(axis.Max)))
		}
	default:
		axis.Min, axis.Max, axis.Tick.Marker = 0, axis.Max*1.05, plot.TickerFunc(shortTicks)
	}
	if a.Tick != nil {
		slices.Sort(values)
		var ticks plot.ConstantTicks
		for _, v := range slices.Compact(values) {
			ticks = append(ticks, plot.Tick{Value: v, Label: a.Tick(v)})
		}
		axis.Tick.Marker = ticks
	}
}

// shortTicks are the default ticks, without the zeros that those put after the point.
func shortTicks(low, high float64) []plot.Tick {
	ticks := plot.DefaultTicks{}.Ticks(low, high)
	for i, tick := range ticks {
		if !tick.IsMinor() {
			ticks[i].Label = strconv.FormatFloat(tick.Value, 'f', -1, 32)
		}
	}
	return ticks
}

func writePNG(path string, image *vgimg.Canvas) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := (vgimg.PngCanvas{Canvas: image}).WriteTo(f); err != nil {
		return err
	}
	return f.Close()
}
