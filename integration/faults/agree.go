package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"

	"github.com/keysplit/keysplit/integration/faults/internal/check"
)

// audit is what keysplit verify says of a pipeline.
type audit struct {
	Status                 string
	Checked, Lost, Doubled int
	Totals                 struct{ Checked, Wrong int }
}

// verify runs keysplit verify, which must agree with the suite's own checker.
func (p *pipeline) verify(ctx context.Context, verdict check.Verdict) (a audit, err error) {
	args := []string{"verify", "--json"}
	if p.guarantee == exactlyOnce {
		args = append(args, "--totals")
	}
	cmd := exec.CommandContext(ctx, p.binary, args...)
	cmd.Env = append(p.settings, "KEYSPLIT_BROKERS="+strings.Join(p.cluster.Brokers(), ","))
	out, failure := cmd.Output() // It exits with 1 for the repeats of at least once.
	if err := json.Unmarshal(out, &a); err != nil {
		return a, fmt.Errorf("keysplit verify: %w", errors.Join(failure, err))
	}
	want := audit{Status: "whole", Checked: verdict.Records, Lost: verdict.Violations[check.Lost], Doubled: verdict.Repeats}
	if p.guarantee == exactlyOnce {
		want.Totals.Checked = verdict.Keys
	}
	if verdict.Repeats > 0 || verdict.Err() != nil {
		want.Status = "not-whole"
	}
	if a != want {
		return a, fmt.Errorf("keysplit verify says %+v, and the checker %+v:\n%.4000s", a, want, out)
	}
	return a, nil
}
