package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/keysplit/keysplit/integration/internal/proc"
)

// child is a process under measurement.
type child struct {
	*proc.Process
	stopping atomic.Bool
}

// start runs a program until the trial ends. If it ends sooner, the trial fails.
func (t *trial) start(name string, settings []string, program string, args ...string) (*child, error) {
	output, err := os.CreateTemp(t.dir, name+"-*.log")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	cmd := exec.CommandContext(t.ctx, program, args...)
	cmd.Env = environment(settings)
	cmd.Stdout, cmd.Stderr = output, output
	process, err := proc.Start(cmd)
	if err != nil {
		return nil, err
	}
	c := &child{Process: process}
	t.onClose(c.Kill)
	t.logs = append(t.logs, output.Name())
	go func() {
		if <-c.Done(); !c.stopping.Load() {
			t.fail(fmt.Errorf("%s ended with %v", name, c.State()))
		}
	}()
	return c, nil
}

// environment is this process's, with no settings of keysplit but those given.
func environment(settings []string) []string {
	return append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KEYSPLIT_") }), settings...)
}

// printLogs shows how each child's log ends.
func (t *trial) printLogs() {
	for _, path := range t.logs {
		text, _ := os.ReadFile(path)
		log.Printf("%s:\n%s", filepath.Base(path), text[max(0, len(text)-8<<10):])
	}
}

// stop lets the process leave its group, so that the next one need not wait.
func (c *child) stop() {
	c.stopping.Store(true)
	_ = c.Signal(syscall.SIGTERM) // It fails only if the process has ended.
	select {
	case <-c.Done():
	case <-time.After(15 * time.Second):
		c.Kill()
	}
}

// keysplit starts a service on the trial's topic, with default settings but for
// those given, and waits until it is ready.
func (t *trial) keysplit(service string, settings ...string) (*child, error) {
	addrs, err := proc.FreeAddrs(t.ctx, 1)
	if err != nil {
		return nil, err
	}
	env := []string{"KEYSPLIT_BROKERS=" + t.brokers, "KEYSPLIT_TOPIC=" + t.topic, "KEYSPLIT_HTTP_ADDR=" + addrs[0]}
	for _, setting := range settings {
		env = append(env, "KEYSPLIT_"+setting)
	}
	c, err := t.start(service, env, t.binary, service)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(t.ctx, http.MethodGet, "http://"+addrs[0]+"/readyz", nil)
	if err != nil {
		return nil, err
	}
	return c, t.until(service+" to be ready", func() (bool, error) {
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return false, err
		}
		return resp.StatusCode == http.StatusOK, resp.Body.Close()
	})
}

// usage is what the operating system says that a process has used so far.
type usage struct {
	cpu     time.Duration // user and system, on all threads
	peakMiB float64       // resident
}

func usages(children ...*child) ([]usage, error) {
	all := make([]usage, len(children))
	for i, c := range children {
		var err error
		if all[i], err = usageOf(c.PID()); err != nil {
			return nil, fmt.Errorf("reading what process %d has used: %w", c.PID(), err)
		}
	}
	return all, nil
}

// span runs body, and returns how long it took and what each child used meanwhile.
func span(children []*child, body func() error) (time.Duration, []usage, error) {
	before, err := usages(children...)
	if err != nil {
		return 0, nil, err
	}
	began := time.Now()
	if err := body(); err != nil {
		return 0, nil, err
	}
	took := time.Since(began)
	used, err := usages(children...)
	for i := range used {
		used[i].cpu -= before[i].cpu
	}
	return took, used, err
}
