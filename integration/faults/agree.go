package main

import (
	"encoding/json"
	"strings"

	"github.com/keysplit/keysplit/integration/faults/internal/check"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// audit is what keysplit verify says of a pipeline.
type audit struct {
	Status                 string
	Checked, Lost, Doubled int
	Totals                 struct{ Checked, Wrong int }
}

// audited adds what keysplit itself says of a finished pipeline.
func (o *outcome) audited(p *pipeline) (disagreement error) {
	o.audit, disagreement = p.verify(o.Verdict)
	o.repairs = p.logged("repaired a transaction")
	return disagreement
}

// verify runs keysplit verify, which must agree with the suite's own checker.
func (p *pipeline) verify(verdict check.Verdict) (a audit, err error) {
	args := []string{p.binary, "verify", "--json"}
	totals := p.guarantee == exactlyOnce && p.consumers == nil
	if totals {
		args = append(args, "--totals")
	}
	child, err := proc.Launch(proc.Spec{Name: "verify", Dir: p.dir, Command: args, Settings: append(p.settings, "KEYSPLIT_BROKERS="+strings.Join(p.cluster.Brokers(), ","))})
	if err != nil {
		return a, err
	}
	defer child.Kill()
	if !child.EndsWithin(patience) || json.Unmarshal([]byte(child.Output()), &a) != nil {
		return a, child.Errorf("gave no report")
	}
	want := audit{Status: "whole", Checked: verdict.Records, Lost: verdict.Violations[check.Lost], Doubled: verdict.Repeats}
	if totals {
		want.Totals.Checked = verdict.Keys
	}
	if verdict.Repeats > 0 || verdict.Err() != nil {
		want.Status = "not-whole"
	}
	if a != want {
		return a, child.Errorf("says %+v, and the checker %+v", a, want)
	}
	return a, nil
}
