package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

const (
	javaCase, javaRound = "100 B", 500_000 // records
	ofDefault           = "Throughput over the default's"
)

// runJava has a Java producer send the same records with its own partitioner and with ours.
func runJava(ctx context.Context, r *rig, results *table) error {
	return r.try(ctx, partitions, func(t *trial) error {
		const warmUps = 3
		records := t.scaled(javaRound)
		out, err := t.javaProducers(records, warmUps+raceRepeats*t.repeats)
		if err != nil {
			return err
		}
		took := map[int]map[string]float64{}
		for line := range strings.Lines(out) {
			var round int
			var name string
			var nanos, cpu float64
			if _, err := fmt.Sscan(line, &round, &name, &nanos, &cpu); err != nil {
				return fmt.Errorf("the producers printed %q: %w", line, err)
			}
			if round < warmUps {
				continue
			}
			results.row(javaCase, name).add(perSecond, 1e9*float64(records)/nanos)
			results.row(javaCase, name).add(perCPU, 1e9*float64(records)/max(cpu, 1))
			if took[round] == nil {
				took[round] = map[string]float64{}
			}
			if took[round][name] = nanos; len(took[round]) == 2 {
				results.row(javaCase, "keysplit").add(ofDefault, took[round]["default"]/took[round]["keysplit"])
			}
		}
		return nil
	})
}

func (t *trial) javaProducers(records, rounds int) (string, error) {
	classpath, err := kafka.Classpath(t.ctx)
	if err != nil {
		return "", err
	}
	sources, _ := filepath.Glob("clients/java/src/main/java/io/keysplit/*.java")
	if err := once(t.ctx, filepath.Join(t.dir, "Producers.class"), "javac",
		append([]string{"-proc:none", "-cp", classpath, "-d", t.dir, filepath.Join(peersDir, "Producers.java")}, sources...)...); err != nil {
		return "", err
	}
	var keys []byte
	next := zipfSource(defaultKeys, 100, 0)
	for range records {
		key, _ := next()
		keys = append(append(keys, key...), '\n')
	}
	path := filepath.Join(t.dir, "keys")
	if err := os.WriteFile(path, keys, 0o600); err != nil {
		return "", err
	}
	java := exec.CommandContext(t.ctx, "java", "-Xmx1g", "-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
		"-cp", classpath+string(os.PathListSeparator)+t.dir, "Producers", t.brokers, t.topic, path, "100", strconv.Itoa(rounds))
	java.Stderr = os.Stderr
	out, err := java.Output()
	return string(out), err
}
