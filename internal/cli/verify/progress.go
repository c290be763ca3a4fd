package verify

import (
	"fmt"
	"io"
	"sync"

	"github.com/keysplit/keysplit/internal/display"
)

// progress is what an audit is doing.
type progress struct {
	stop func()

	mu          sync.Mutex
	doing       string
	topic       string
	done, total int64
}

func showProgress(out io.Writer) *progress {
	p := &progress{doing: "waiting for the cluster"}
	p.stop = display.ShowProgress(out, p.String)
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
