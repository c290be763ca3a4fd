package demo

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/router"
)

const (
	// DefaultAddr is where the status page is served, if that is free.
	DefaultAddr = "127.0.0.1:9741"
	// serveBatch records go each serveInterval: 5,000 a second.
	serveBatch    = 250
	serveInterval = 50 * time.Millisecond
	trimInterval  = 5 * time.Second
)

// serve routes the input round and round behind the status page, until ctx ends.
// It carries on with a lane whose race is over.
func (l *lane) serve(ctx context.Context, addr string, s *screen) error {
	c := l.cluster
	shared := l.config("router")
	shared.HTTPAddr = cmp.Or(addr, service.OrAnyPort(DefaultAddr))
	//nolint:sloglint // The handler is there for ReplaceAttr.
	shared.Logger = slog.New(slog.NewTextHandler(io.Discard, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == "addr" { // Only the router knows which port it got.
			s.Printf("\nStill routing. The status page is at http://%s/ (Ctrl-C ends the demo)\n", a.Value)
		}
		return a
	}}))

	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return router.Run(running, router.Config{Config: shared, Strategy: l.strategy}) })
	group.Go(func() error { return c.replay(running, l.in.keys) })
	group.Go(func() error {
		for sleep(running, trimInterval) == nil {
			c.trim(running, l)
		}
		return nil
	})
	return group.Wait()
}

func (c *cluster) replay(ctx context.Context, keys [][]byte) error {
	for next := 0; sleep(ctx, serveInterval) == nil; {
		batch := make([]*kgo.Record, serveBatch)
		for i := range batch {
			batch[i], next = &kgo.Record{Topic: c.source, Key: keys[next], Value: []byte("1")}, (next+1)%len(keys)
		}
		if err := c.client.ProduceSync(ctx, batch...).FirstErr(); err != nil && !errors.Is(err, ctx.Err()) {
			return err
		}
	}
	return nil
}

// trim deletes what has been routed, as the embedded broker keeps all in memory.
// A failure only leaves it for the next time.
func (c *cluster) trim(ctx context.Context, l *lane) {
	routed, _ := c.admin.FetchOffsets(ctx, l.name("router"))
	written, _ := c.admin.ListCommittedOffsets(ctx, l.name("split"))
	for _, offsets := range []kadm.Offsets{routed.Offsets(), written.Offsets()} {
		_, _ = c.admin.DeleteRecords(ctx, offsets)
	}
}
