package kafkatest

import (
	"context"
	"testing"
	"time"
)

// Eventually calls check until it returns nil. After [Timeout] it fails the
// test with what it was waiting for and the last error.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Timeout)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s: %v", Timeout, what, err)
		}
		time.Sleep(pause)
	}
}

// Running is a service that runs in a goroutine of the test.
type Running struct {
	t       testing.TB
	cancel  context.CancelFunc
	done    chan struct{}
	err     error
	claimed bool
}

// Start calls run in a goroutine, and stops it when the test ends. An error
// that the test did not collect with Stop or Wait fails the test.
func Start(t testing.TB, run func(context.Context) error) *Running {
	ctx, cancel := context.WithCancel(context.Background())
	r := &Running{t: t, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		r.err = run(ctx)
	}()
	t.Cleanup(func() {
		defer cancel()
		if r.claimed {
			return
		}
		if err := r.Stop(); err != nil {
			t.Errorf("the service failed: %v", err)
		}
	})
	return r
}

// Stop cancels the service's context and returns what the service returns.
func (r *Running) Stop() error {
	r.t.Helper()
	r.cancel()
	return r.Wait()
}

// Wait returns what the service returns, once it ends by itself.
func (r *Running) Wait() error {
	r.t.Helper()
	r.claimed = true
	select {
	case <-r.done:
	case <-time.After(Timeout):
		r.t.Fatalf("waited %v for the service to end", Timeout)
	}
	return r.err
}
