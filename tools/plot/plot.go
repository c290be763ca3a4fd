// Package plot draws the line and bar charts of the docs as SVG files.
//
// Every chart lies on its own white card, so it reads the same on light and
// dark pages. The package is for the commands that write docs: it links fonts
// and renderers that the keysplit binary has no use for.
package plot

import (
	"bytes"
	"fmt"
	"html"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"regexp"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// The layout of a card, in points.
const (
	width       = 560
	height      = 290
	margin      = 12
	legendWidth = 125
)

// palette is that of Okabe and Ito, whose colours stay apart for readers with
// any kind of colour blindness, and a grey.
var palette = []color.Color{
	color.RGBA{0x00, 0x72, 0xb2, 0xff},
	color.RGBA{0xd5, 0x5e, 0x00, 0xff},
	color.RGBA{0x00, 0x9e, 0x73, 0xff},
	color.RGBA{0xe6, 0x9f, 0x00, 0xff},
	color.RGBA{0xcc, 0x79, 0xa7, 0xff},
	color.RGBA{0x56, 0xb4, 0xe9, 0xff},
	color.RGBA{0x55, 0x55, 0x55, 0xff},
}

// Series is one line, or one bar in every group. Series take their colours in
// order. A name should stay under about 18 characters to fit the legend.
type Series struct {
	Name string
	// X is for lines only.
	X []float64
	// Y may hold NaN where nothing was measured.
	Y []float64
}

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// newPlot returns an empty chart with a light horizontal grid.
func newPlot(title string) *plot.Plot {
	p := plot.New()
	p.Title.Text = title
	p.Title.TextStyle.Font = sans(13)
	p.Title.Padding = 10
	for _, a := range []*plot.Axis{&p.X, &p.Y} {
		a.Label.TextStyle.Font = sans(11)
		a.Label.Padding = 5
		a.Tick.Label.Font = sans(10)
		a.Tick.Length = 4
	}
	p.Legend.TextStyle.Font = sans(10)
	p.Legend.Top, p.Legend.Left = true, true
	p.Legend.Padding = 5

	grid := plotter.NewGrid()
	grid.Vertical.Color = nil
	grid.Horizontal.Color = color.Gray{Y: 0xc8}
	p.Add(grid)
	return p
}

// Outlines need no more than a hundredth of a point.
var (
	paths       = regexp.MustCompile(` d="[^"]*"`)
	longDecimal = regexp.MustCompile(`(\.\d\d)\d+`)
)

// save writes p to path, with its legend to the right where it hides no data.
func save(p *plot.Plot, hasLegend bool, path string) error {
	svg := vgsvg.New(width, height)
	card := draw.New(svg)
	card.SetColor(color.White)
	card.Fill(card.Path())

	area := draw.Crop(card, margin, -margin, margin, -margin)
	if hasLegend {
		p.Legend.Draw(draw.Crop(area, width-2*margin-legendWidth+margin, 0, 0, -2*margin))
		p.Legend = plot.NewLegend()
		area = draw.Crop(area, 0, -legendWidth, 0, 0)
	}
	// The library would centre this label on the mean of the axis's limits, and
	// on a logarithmic scale leave room for it above the chart.
	label := p.Y.Label.TextStyle
	label.Rotation, label.YAlign = math.Pi/2, draw.YTop
	card.FillText(label, vg.Point{X: margin, Y: height / 2}, p.Y.Label.Text)
	p.Y.Label.Text = ""
	p.Draw(draw.Crop(area, 1.5*margin, 0, 0, 0))

	var buf bytes.Buffer
	if _, err := svg.WriteTo(&buf); err != nil {
		return fmt.Errorf("draw %s: %w", path, err)
	}
	// Arial and Helvetica have the metrics of the font that the text was laid out in.
	out := bytes.ReplaceAll(buf.Bytes(), []byte("font-family:Liberation Sans"), []byte("font-family:Liberation Sans,Arial,Helvetica,sans-serif"))
	out = paths.ReplaceAllFunc(out, func(d []byte) []byte { return longDecimal.ReplaceAll(d, []byte("$1")) })
	out = bytes.Replace(out, []byte("<g "), []byte("<title>"+html.EscapeString(p.Title.Text)+"</title>\n<g "), 1)

	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	return os.WriteFile(path, out, 0o644) //nolint:gosec // A picture for the docs is public.
}
