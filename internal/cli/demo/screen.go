package demo

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/keysplit/keysplit/internal/display"
)

const (
	progressWidth = 44
	// liveWidth is the narrowest terminal on which progress lines do not wrap.
	liveWidth = 76
)

// screen writes at most 80 columns. On a terminal it uses colour and redraws
// its progress; anywhere else it writes plain lines.
type screen struct{ *display.Screen }

func newScreen(out io.Writer) *screen { return &screen{display.New(out)} }

// progress shows the lanes until stop is called.
func (s *screen) progress(lanes []*lane) (stop func()) {
	interval, draw := 3*time.Second, s.progressLine
	if s.Columns >= liveWidth {
		interval, draw = 100*time.Millisecond, s.progressBars
		s.Printf("%s", strings.Repeat("\n", len(lanes)))
	}
	quit := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for {
			draw(lanes)
			select {
			case <-time.After(interval):
			case <-quit:
				draw(lanes)
				return
			}
		}
	})
	return func() {
		close(quit)
		drawing.Wait()
	}
}

func (s *screen) progressBars(lanes []*lane) {
	var frame strings.Builder
	for _, l := range lanes {
		done := min(l.tally.records(), len(l.in.keys))
		filled := done * progressWidth / len(l.in.keys)
		fmt.Fprintf(&frame, "\r  %s%s%s %3d%%  %s\x1b[K\n", s.Label(l.label, 11),
			s.Paint(display.Colour(l.label), strings.Repeat("━", filled)), s.Paint(display.Dim, strings.Repeat("─", progressWidth-filled)),
			100*done/len(l.in.keys), l.stage.Load())
	}
	s.Printf("\x1b[%dA%s", len(lanes), frame.String())
}

func (s *screen) progressLine(lanes []*lane) {
	var line strings.Builder
	for _, l := range lanes {
		fmt.Fprintf(&line, "   %s %3d%%", l.label, 100*l.tally.records()/len(l.in.keys))
	}
	s.Printf("  %-9s%s\n", lanes[0].stage.Load(), &line) // The baseline is the last to finish.
}
