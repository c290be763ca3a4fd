package plot

import (
	"fmt"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
)

// Bars is a chart of upright bars from zero, each with its value above it.
type Bars struct {
	Title string
	// XLabel says what the groups are, and YLabel what is measured.
	XLabel, YLabel string
	// Groups name the clusters of bars. Every series has one Y for each.
	Groups []string
	Series []Series
}

// Save writes the chart to path as SVG.
func (c Bars) Save(path string) error {
	if len(c.Groups) == 0 || len(c.Series) == 0 {
		return fmt.Errorf("chart %q has no bars", c.Title)
	}
	p := newPlot(c.Title)
	// Each group is one unit wide, and its bars fill four fifths of that.
	each := 0.8 / float64(len(c.Series))
	for i, s := range c.Series {
		if len(s.Y) != len(c.Groups) {
			return fmt.Errorf("chart %q, series %q: %d values for %d groups", c.Title, s.Name, len(s.Y), len(c.Groups))
		}
		if err := addBars(p, s, i, -0.4+each*float64(i), each); err != nil {
			return fmt.Errorf("chart %q, series %q: %w", c.Title, s.Name, err)
		}
	}
	p.NominalX(c.Groups...)
	p.X.Label.Text = c.XLabel
	p.X.Min, p.X.Max = -0.5, float64(len(c.Groups))-0.5
	p.Y.Max *= 1.08 // Room for the value of the tallest bar.
	Axis{Label: c.YLabel}.apply(&p.Y)
	return save(p, len(c.Series) > 1, path)
}

// addBars adds the nth series, whose bars start at offset from the middle of their groups.
func addBars(p *plot.Plot, s Series, n int, offset, span float64) error {
	var (
		boxes  []plotter.XYer
		values plotter.XYLabels
	)
	for g, y := range s.Y {
		if math.IsNaN(y) {
			continue
		}
		left, right := float64(g)+offset+span*0.04, float64(g)+offset+span*0.96
		boxes = append(boxes, plotter.XYs{{X: left}, {X: left, Y: y}, {X: right, Y: y}, {X: right}})
		values.XYs = append(values.XYs, plotter.XY{X: (left + right) / 2, Y: y})
		values.Labels = append(values.Labels, number(y))
	}
	if len(boxes) == 0 {
		return plotter.ErrNoData
	}
	bars, err := plotter.NewPolygon(boxes...)
	if err != nil {
		return err
	}
	bars.Color, bars.Width = palette[n%len(palette)], 0
	labels, err := plotter.NewLabels(values)
	if err != nil {
		return err
	}
	labels.Offset = vg.Point{Y: 3}
	for i := range labels.TextStyle {
		labels.TextStyle[i].Font, labels.TextStyle[i].XAlign = sans(8.5), text.XCenter
	}
	p.Add(bars, labels)
	p.Legend.Add(s.Name, bars)
	return nil
}
