package analyze

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keysplit/keysplit/internal/display"
)

// showProgress reports done, out of total if that is known, until stop is
// called. A terminal gets one line that is redrawn and then erased, and anything
// else a line now and then. A short run shows nothing.
func showProgress(out io.Writer, done *atomic.Int64, total int64) (stop func()) {
	if out == nil {
		return func() {}
	}
	s := display.New(out)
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
			}
			n := done.Load()
			line := "read " + display.Commas(n) + " records"
			if total > 0 {
				line += fmt.Sprintf(" of %s (%d%%)", display.Commas(total), 100*n/total)
			}
			s.Printf(format, line)
		}
	})
	return func() {
		close(quit)
		drawing.Wait()
	}
}
