package main

import (
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/keysplit/keysplit/integration/faults/internal/check"
	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

// summarize writes a storm's outcome as a Markdown table. control is the verdict
// on the same topics read or judged wrongly on purpose, as how describes.
func (o *outcome) summarize(out io.Writer, s storm, guarantee, how string, control check.Verdict) {
	row := func(name, format string, args ...any) {
		fmt.Fprintf(out, "| %s | %s |\n", name, fmt.Sprintf(format, args...))
	}
	row(guarantee, "seed %d, Apache Kafka %s, %s/%s, %d cores", s.seed, kafka.Version, runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	fmt.Fprintln(out, "|---|---|")
	v := o.Violations
	row("**Records**", "%d, of %d keys", o.Records, o.Keys)
	row("lost", "%d", v[check.Lost])
	row("repeated", "%d", o.Repeats)
	row("altered, invented or dead-lettered", "%d", v[check.Altered]+v[check.Invented]+v[check.DeadLetter])
	row("wrong totals", "%d, after %d updates", v[check.TotalLow]+v[check.TotalHigh]+v[check.TotalFell]+v[check.TotalMoved], o.Updates)
	row("torn transactions repaired", "%d", o.repairs)
	row("`keysplit verify`", "%s: %d records checked, %d lost, %d doubled; %d totals checked, %d wrong",
		o.audit.Status, o.audit.Checked, o.audit.Lost, o.audit.Doubled, o.audit.Totals.Checked, o.audit.Totals.Wrong)

	faults := 0
	for _, n := range o.faults {
		faults += n
	}
	row("**Faults**", "%d in %v; no service exited by itself", faults, o.took.Round(time.Second))
	for _, name := range slices.Sorted(maps.Keys(o.faults)) {
		row(name, "%d", o.faults[name])
	}

	row("**Progress** during the faults", "%d of the %d records sent were routed before the last fault ended", o.routed, o.sent)
	for _, p := range o.progress {
		row(p.service, "committed in %d of %d seconds; longest pause %v", p.moved, p.seconds, p.longestStall.Round(time.Second))
	}
	row("**Control**: "+how, "the checker finds %d records doubled", control.Violations[check.Doubled])
}
