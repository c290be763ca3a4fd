package plot

import (
	"fmt"
	"math"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// mostMarkers is the length beyond which a line's points are not marked.
const mostMarkers = 20

// Markers and dashes keep lines apart where they coincide.
var (
	markers = []draw.GlyphDrawer{draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{}, draw.CrossGlyph{}, draw.PlusGlyph{}}
	dashes  = [][]vg.Length{nil, {6, 3}, {2, 2}}
)

// Axis describes one axis of a line chart.
type Axis struct {
	Label string
	// Log makes the scale logarithmic. A linear Y axis starts at zero.
	Log bool
	// Ticks, if any, are the values to label.
	Ticks []float64
}

// Lines is a line chart.
type Lines struct {
	Title  string
	X, Y   Axis
	Series []Series
}

// Save writes the chart to path as SVG.
func (c Lines) Save(path string) error {
	p := newPlot(c.Title)
	for i, s := range c.Series {
		xys, err := c.points(s)
		if err != nil {
			return fmt.Errorf("chart %q, series %q: %w", c.Title, s.Name, err)
		}
		line, marks, err := plotter.NewLinePoints(xys)
		if err != nil {
			return fmt.Errorf("chart %q, series %q: %w", c.Title, s.Name, err)
		}
		line.Color, line.Width, line.Dashes = palette[i%len(palette)], 1.6, dashes[i%len(dashes)]
		marks.Color, marks.Radius, marks.Shape = line.Color, 3.2, markers[i%len(markers)]
		p.Add(line)
		if len(xys) > mostMarkers {
			p.Legend.Add(s.Name, line)
			continue
		}
		p.Add(marks)
		p.Legend.Add(s.Name, line, marks)
	}
	if len(c.Series) == 0 {
		return fmt.Errorf("chart %q has no series", c.Title)
	}
	if !c.Y.Log {
		p.Y.Min = min(p.Y.Min, 0)
	}
	c.X.apply(&p.X)
	c.Y.apply(&p.Y)
	return save(p, len(c.Series) > 1, path)
}

func (c Lines) points(s Series) (plotter.XYs, error) {
	if len(s.X) != len(s.Y) {
		return nil, fmt.Errorf("%d X values for %d Y values", len(s.X), len(s.Y))
	}
	var xys plotter.XYs
	for i, y := range s.Y {
		if math.IsNaN(y) {
			continue
		}
		if c.X.Log && s.X[i] <= 0 || c.Y.Log && y <= 0 {
			return nil, fmt.Errorf("a logarithmic axis has no place for (%g, %g)", s.X[i], y)
		}
		xys = append(xys, plotter.XY{X: s.X[i], Y: y})
	}
	if len(xys) == 0 {
		return nil, plotter.ErrNoData
	}
	return xys, nil
}

func (a Axis) apply(to *plot.Axis) {
	to.Label.Text = a.Label
	ticks := a.Ticks
	if a.Log {
		to.Scale = plot.LogScale{}
	}
	if a.Log && ticks == nil {
		low := int(math.Floor(math.Log10(to.Min)))
		for e := low; e <= max(low+1, int(math.Ceil(math.Log10(to.Max)))); e++ {
			ticks = append(ticks, math.Pow10(e))
		}
	}
	if ticks == nil {
		to.Tick.Marker = plot.TickerFunc(roundTicks)
		return
	}
	var marks plot.ConstantTicks
	for _, v := range ticks {
		marks = append(marks, plot.Tick{Value: v, Label: number(v)})
		to.Min, to.Max = min(to.Min, v), max(to.Max, v)
	}
	to.Tick.Marker = marks
}

// roundTicks marks the multiples of 1, 2 or 5 times a power of ten.
func roundTicks(low, high float64) []plot.Tick {
	step := math.Pow10(int(math.Floor(math.Log10((high - low) / 7))))
	for _, m := range []float64{1, 2, 5, 10} {
		if (high-low)/(step*m) <= 7 {
			step *= m
			break
		}
	}
	var ticks []plot.Tick
	for i := math.Ceil(low / step); i*step <= high; i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: number(i * step)})
	}
	return ticks
}

// number writes v shortly, to three digits: 1e-5, 0.25, 1200, 35k, 1.2M.
func number(v float64) string {
	switch a := math.Abs(v); {
	case a == 0:
		return "0"
	case a >= 999_500:
		return number(v/1e6) + "M"
	case a >= 1e4:
		return number(v/1e3) + "k"
	case a >= 100:
		return strconv.FormatFloat(v, 'f', 0, 64)
	case a < 0.00999:
		e := int(math.Floor(math.Log10(a) + 1e-9))
		return fmt.Sprintf("%.3ge%d", v/math.Pow10(e), e)
	default:
		return strconv.FormatFloat(v, 'g', 3, 64)
	}
}
