package verify

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/keysplit/keysplit/internal/display"
)

// progress is what an audit is doing. A terminal gets one line that is redrawn
// and then erased, and anything else a line now and then. A short run shows nothing.
type progress struct {
	stop func()

	mu          sync.Mutex
	doing       string
	topic       string
	done, total int64
}

func showProgress(out io.Writer) *progress {
	p := &progress{doing: "waiting for the cluster", stop: func() {}}
	if out == nil {
		return p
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
				s.Printf(format, p)
			}
		}
	})
	p.stop = func() {
		close(quit)
		drawing.Wait()
	}
	return p
}

func (p *progress) step(doing string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.doing, p.total = doing, 0
}

func (p *progress) read(topic string, offsets int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.topic, p.done, p.total = topic, 0, offsets
}

func (p *progress) add(offsets int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done += offsets
}

func (p *progress) String() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.total == 0 {
		return p.doing
	}
	return fmt.Sprintf("%s: %d%% of %s offsets of %s", p.doing, 100*p.done/p.total, display.Commas(p.total), p.topic)
}
