package display

import (
	"io"
	"sync"
	"time"
)

// ShowProgress writes what line returns until stop is called. A terminal gets one
// line that is redrawn and then erased, and anything else a line now and then. A
// short run shows nothing, and neither does a nil out.
func ShowProgress(out io.Writer, line func() string) (stop func()) {
	if out == nil {
		return func() {}
	}
	s := New(out)
	interval, format, erase := 2*time.Second, "%s\n", ""
	if s.Columns > 0 {
		interval, format, erase = 250*time.Millisecond, "\r%s\x1b[K", "\r\x1b[K"
	}
	quit := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for {
			select {
			case <-quit:
				s.Printf("%s", erase)
				return
			case <-time.After(interval):
				s.Printf(format, line())
			}
		}
	})
	return func() {
		close(quit)
		drawing.Wait()
	}
}
