package analyze

import (
	"fmt"
	"io"
	"sync/atomic"

	"github.com/keysplit/keysplit/internal/display"
)

// showProgress reports done, out of total if that is known, until stop is called.
func showProgress(out io.Writer, done *atomic.Int64, total int64) (stop func()) {
	return display.ShowProgress(out, func() string {
		n := done.Load()
		line := "read " + display.Commas(n) + " records"
		if total > 0 {
			line += fmt.Sprintf(" of %s (%d%%)", display.Commas(total), 100*n/total)
		}
		return line
	})
}
