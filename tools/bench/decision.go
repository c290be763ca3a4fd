package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"time"
)

var benchmarkLine = regexp.MustCompile(`(?m)^BenchmarkRoute/([a-z-]+)/(\d+)\S*\s+\d+\s+([\d.]+) ns/op.*\s(\d+) allocs/op`)

// runDecision runs the routing engine's own benchmark, whose contenders take turns in each round.
func runDecision(ctx context.Context, r *rig, results *table) error {
	for range raceRepeats * r.repeats {
		if err := r.decisions(ctx, results); err != nil {
			return err
		}
	}
	return nil
}

func (r *rig) decisions(ctx context.Context, results *table) error {
	out, err := exec.CommandContext(ctx, "go", "test", "./internal/route", "-run=^$", "-bench=^BenchmarkRoute$/^(franz-go|pkg|adaptive)$",
		"-benchtime="+time.Duration(r.scaled(int(100*time.Millisecond))).String()).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	lines := benchmarkLine.FindAllStringSubmatch(string(out), -1)
	for _, line := range lines {
		for metric, text := range map[string]string{nanos: line[3], allocations: line[4]} {
			value, err := strconv.ParseFloat(text, 64)
			if err != nil {
				return err
			}
			results.row(line[2], line[1]).add(metric, value)
		}
	}
	if len(lines) == 0 {
		return errors.New("BenchmarkRoute gave no results")
	}
	return nil
}
