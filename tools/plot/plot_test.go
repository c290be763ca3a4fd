package plot

import (
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

type chart interface{ Save(path string) error }

func TestChartsAreSmallSVGFilesThatKeepTextAsText(t *testing.T) {
	series := []Series{
		{Name: "<b>&", X: []float64{5, 10, 50}, Y: []float64{1e-5, math.NaN(), 2}},
		{Name: "pkg", X: []float64{5, 10, 50}, Y: []float64{1, 35_000, 3}},
	}
	for name, tc := range map[string]struct {
		chart chart
		want  []string
	}{
		"lines": {Lines{Title: "a < b", X: Axis{Label: "workers"}, Y: Axis{Log: true}, Series: series}, []string{"a < b", "<b>&", "workers", "1e-5"}},
		"bars":  {Bars{Title: "a < b", Groups: []string{"x", "y", "z"}, Series: series}, []string{"a < b", "<b>&", "z", "35k"}},
	} {
		path := filepath.Join(t.TempDir(), "img", name+".svg")
		if err := tc.chart.Save(path); err != nil {
			t.Fatal(err)
		}
		svg, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		var doc struct {
			Texts []string `xml:"g>text"`
		}
		if err := xml.Unmarshal(svg, &doc); err != nil {
			t.Fatal(err)
		}
		for _, want := range tc.want {
			if !slices.Contains(doc.Texts, want) {
				t.Errorf("%s: no text %q among %q", name, want, doc.Texts)
			}
		}
		if len(svg) > 20<<10 {
			t.Errorf("%s takes %d bytes", name, len(svg))
		}
	}
}

func TestDataThatCannotBeDrawnIsRefused(t *testing.T) {
	for want, c := range map[string]chart{
		"no series":             Lines{},
		"no bars":               Bars{},
		"logarithmic":           Lines{Y: Axis{Log: true}, Series: []Series{{X: []float64{1}, Y: []float64{0}}}},
		"0 X values for 1":      Lines{Series: []Series{{Y: []float64{1}}}},
		"1 values for 2 groups": Bars{Groups: []string{"a", "b"}, Series: []Series{{Y: []float64{1}}}},
	} {
		if err := c.Save(filepath.Join(t.TempDir(), "x.svg")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
