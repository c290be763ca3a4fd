package proc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// Spec says how to run a [Child].
type Spec struct {
	// Name starts the names of its log files, which are in Dir.
	Name, Dir string
	Command   []string
	// Settings are "NAME=value", and later ones win. It inherits no other KEYSPLIT_ variable.
	Settings []string
	// Died, if set, is told when it ends by anything but [Child.Stop] or [Child.Kill].
	Died func(error)
}

// Child is a process that is watched, and whose output is kept.
type Child struct {
	*Process
	log, output string // paths
	ending      atomic.Bool
}

// Launch starts a child.
func Launch(spec Spec) (*Child, error) {
	log, err := os.CreateTemp(spec.Dir, spec.Name+"-*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	output, err := os.Create(strings.TrimSuffix(log.Name(), ".log") + ".out")
	if err != nil {
		return nil, err
	}
	defer output.Close()

	cmd := exec.Command(spec.Command[0], spec.Command[1:]...) //nolint:noctx // Its owner ends it, after any context that it has.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KEYSPLIT_") })
	cmd.Env = slices.Concat(cmd.Env, []string{"GORACE=halt_on_error=1 atexit_sleep_ms=0"}, spec.Settings)
	cmd.Stdout, cmd.Stderr = output, log
	ownGroup(cmd)
	c := &Child{log: log.Name(), output: output.Name()}
	if c.Process, err = Start(cmd); err != nil {
		return nil, err
	}
	if spec.Died != nil {
		go func() {
			if <-c.Done(); !c.ending.Load() {
				spec.Died(c.Errorf("ended by itself with %v", c.State()))
			}
		}()
	}
	return c, nil
}

// Log returns what the child has written to its standard error.
func (c *Child) Log() string { return read(c.log) }

// Output returns what the child has written to its standard output.
func (c *Child) Output() string { return read(c.output) }

func read(path string) string {
	text, _ := os.ReadFile(path) // At worst, an error is reported without it.
	return string(text)
}

// Errorf returns an error that names the child, and shows how its output ends.
func (c *Child) Errorf(format string, args ...any) error {
	tail := func(text string) string { return text[max(0, len(text)-16<<10):] }
	return fmt.Errorf("%s %s:\n%s%s", filepath.Base(c.log), fmt.Sprintf(format, args...), tail(c.Output()), tail(c.Log()))
}

// Kill ends the child as a crash would.
func (c *Child) Kill() {
	c.ending.Store(true)
	c.Process.Kill()
}

// Stop sends SIGTERM, which must end the child within the limit and with status 0.
func (c *Child) Stop(limit time.Duration) error {
	c.ending.Store(true)
	defer c.Kill()
	if err := c.Signal(syscall.SIGTERM); err != nil {
		return c.Errorf("could not be stopped (%v)", err)
	}
	if !c.EndsWithin(limit) {
		_ = c.Signal(syscall.SIGQUIT) // For the stacks in its log.
		c.EndsWithin(time.Second)
		return c.Errorf("still ran %v after SIGTERM", limit)
	}
	if !c.State().Success() {
		return c.Errorf("ended with %v after SIGTERM", c.State())
	}
	return nil
}

// EndsWithin waits for the child to end, but no longer than the limit.
func (c *Child) EndsWithin(limit time.Duration) bool {
	select {
	case <-c.Done():
		return true
	case <-time.After(limit):
		return false
	}
}

var servingHTTP = regexp.MustCompile(`msg="serving HTTP".* addr=(\S+)\s`)

// Addr returns where a keysplit service serves HTTP, which it does once it has reached the cluster.
func (c *Child) Addr() (string, error) {
	if match := servingHTTP.FindStringSubmatch(c.Log()); match != nil {
		return match[1], nil
	}
	return "", errors.New("it does not serve HTTP yet")
}

// Request gets a path from a keysplit service.
func (c *Child) Request(ctx context.Context, path string) (status int, body string, err error) {
	addr, err := c.Addr()
	if err != nil {
		return 0, "", err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+path, nil)
	if err != nil {
		return 0, "", err
	}
	resp, err := (&http.Client{Timeout: time.Minute}).Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text), err
}

// Ready returns nil if a keysplit service says that it is ready.
func (c *Child) Ready(ctx context.Context) error {
	status, body, err := c.Request(ctx, "/readyz")
	if err == nil && status != http.StatusOK {
		err = fmt.Errorf("status %d: %s", status, body)
	}
	return err
}

// Metric scrapes a keysplit service's /metrics and returns the sum of the named metric's series.
func (c *Child) Metric(ctx context.Context, name string) (sum float64, err error) {
	_, body, err := c.Request(ctx, "/metrics")
	for line := range strings.Lines(body) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") {
			continue
		}
		fields := strings.Fields(line)
		value, err := strconv.ParseFloat(fields[len(fields)-1], 64)
		if err != nil {
			return 0, fmt.Errorf("metric line %q: %w", line, err)
		}
		sum += value
	}
	return sum, err
}
