//go:build realkafka

package integration_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// lastRelease is the commit that every later one must take over from.
const lastRelease = "1f85576"

func buildLastRelease(t *testing.T) string {
	t.Helper()
	if err := exec.CommandContext(t.Context(), "git", "cat-file", "-e", lastRelease+"^{commit}").Run(); err != nil && os.Getenv("CI") != "true" {
		t.Skipf("this copy of the source has no commit %s: %v", lastRelease, err)
	}
	dir := t.TempDir()
	archive, binary := filepath.Join(dir, "source.tar"), filepath.Join(dir, "keysplit")
	for _, args := range [][]string{
		{"git", "-C", "..", "archive", "--output", archive, lastRelease},
		{"tar", "-C", dir, "-xf", archive},
		{"go", "-C", dir, "build", "-buildvcs=false", "-o", binary, "./cmd/keysplit"},
	} {
		if out, err := exec.CommandContext(t.Context(), args[0], args[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", args, err, out)
		}
	}
	return binary
}

// startOld runs a service of another binary. The function that it returns stops it, and requires exit status 0.
func (p *pipeline) startOld(binary, service string) (stop func()) {
	p.t.Helper()
	var log kafkatest.Buffer
	cmd := exec.CommandContext(p.t.Context(), binary, service)
	cmd.Env, cmd.Stderr = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KEYSPLIT_") }), p.settings()...), &log
	process, err := proc.Start(cmd)
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(func() {
		if process.Kill(); p.t.Failed() {
			p.t.Logf("the last release's %s:\n%s", service, log.String())
		}
	})
	return func() {
		p.t.Helper()
		if err := process.Signal(syscall.SIGTERM); err != nil {
			p.t.Fatalf("stopping the last release's %s: %v", service, err)
		}
		if <-process.Done(); process.State().ExitCode() != 0 {
			p.t.Fatalf("the last release's %s ended with %v", service, process.State())
		}
	}
}

// waitForTotalsToRise waits until new records have come through all three services.
func (p *pipeline) waitForTotalsToRise() {
	p.t.Helper()
	before := len(p.ReadAll(p.split()))
	kafkatest.Eventually(p.t, "the totals to rise", func() error {
		sum := 0
		for _, total := range p.Latest(p.merged()) {
			var n int
			if _, err := fmt.Sscan(total, &n); err != nil {
				return err
			}
			sum += n
		}
		if sum <= before {
			return fmt.Errorf("they add up to %d, want over %d", sum, before)
		}
		return nil
	})
}

func TestTheLastReleaseIsUpgradedOneServiceAtATimeWithExactTotals(t *testing.T) {
	t.Parallel()
	old := buildLastRelease(t)
	p := newPipeline(t, 4)
	stopOld := map[string]func(){}
	for _, service := range services {
		stopOld[service] = p.startOld(old, service)
	}
	stopFeeding := p.feed(trickle)
	p.waitForTotalsToRise()
	for _, service := range slices.Backward(services) {
		p.start(service).WaitReady() // For a while the two releases share the group.
		p.WaitForMembers(p.group(service), 2)
		p.waitForTotalsToRise()
		if service == "aggregator" { // The last release takes back what this one has stored.
			p.stop(service)
			p.waitForTotalsToRise()
			p.start(service).WaitReady()
		}
		stopOld[service]()
		p.waitForTotalsToRise()
	}
	keys := stopFeeding()
	p.finish()
	p.checkOutput(keys)
}
