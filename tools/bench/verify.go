package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// plainReadArg makes this program be the plain reader, in a process of its own.
const plainReadArg = "plain-read"

// found is what an audit, or the plain reader, prints.
type found struct{ Checked, Lost, Doubled int }

// plainRead is a franz-go consumer with its defaults. It reads a topic and its
// split topic, each of so many records, and does nothing with them.
func plainRead(ctx context.Context, brokers, topic, records string) error {
	each, err := strconv.Atoi(records)
	if err != nil {
		return err
	}
	client, err := kgo.NewClient(kgo.SeedBrokers(brokers), kgo.ConsumeTopics(topic, topic+"-split"), kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	if err != nil {
		return err
	}
	defer client.Close()
	read := 0
	for read < 2*each {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		read += fetches.NumRecords()
	}
	return json.NewEncoder(os.Stdout).Encode(found{Checked: read / 2})
}

// runVerify audits a routed topic, and then one ten times as long.
func runVerify(ctx context.Context, r *rig, results *table) error {
	for _, records := range []int{1_000_000, 10_000_000} {
		if err := r.try(ctx, partitions, func(t *trial) error { return t.audits(results, r.scaled(records)) }); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) audits(results *table, records int) error {
	feed, err := t.backlogFeeder(t.topic)
	if err != nil {
		return err
	}
	ends, err := feed.fill(records, zipfSource(defaultKeys, workloads[0].valueBytes, 0))
	if err != nil {
		return err
	}
	router, err := t.keysplit("router")
	if err != nil {
		return err
	}
	if err := t.awaitGroup(t.topic+"-router", ends); err != nil {
		return err
	}
	t.stop(router)
	// Against an empty split topic, every record is lost.
	if err := t.create(t.topic+"-empty", partitions); err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	audit := func(split string) []string {
		return []string{"KEYSPLIT_BROKERS=" + t.brokers, "KEYSPLIT_TOPIC=" + t.topic, "KEYSPLIT_SPLIT_TOPIC=" + t.topic + split}
	}
	for range t.repeats {
		var plain time.Duration
		for i, reader := range []struct {
			name      string
			env, args []string
			want      found
		}{
			{"franz-go consumer", nil, []string{self, plainReadArg, t.brokers, t.topic, strconv.Itoa(records)}, found{Checked: records}},
			{"keysplit verify", audit("-split"), []string{t.binary, "verify", "--json"}, found{Checked: records}},
			{"… with every record lost", audit("-empty"), []string{t.binary, "verify", "--json"}, found{Checked: records, Lost: records}},
		} {
			got, used, err := t.runToEnd(reader.env, reader.args)
			if err != nil {
				return fmt.Errorf("%s: %w", reader.name, err)
			}
			if got != reader.want {
				return fmt.Errorf("%s found %+v, want %+v", reader.name, got, reader.want)
			}
			row := results.row(format(float64(records)), reader.name)
			row.add(cpuSeconds, used.cpu.Seconds())
			row.add(peakMiB, used.peakMiB)
			if i == 0 {
				plain = used.cpu
			} else {
				row.add(ofPlainRead, used.cpu.Seconds()/plain.Seconds())
			}
		}
	}
	return nil
}

// runToEnd runs a reader, and returns what it printed and what it used.
func (t *trial) runToEnd(env, args []string) (got found, used usage, err error) {
	process, err := proc.Launch(proc.Spec{Name: "reader", Dir: t.dir, Command: args, Settings: env})
	if err != nil {
		return got, used, err
	}
	defer context.AfterFunc(t.ctx, process.Kill)()
	// The peak that the exit status gives would include this process's own, from before the exec.
	for ; process.State() == nil; time.Sleep(2 * time.Millisecond) {
		if now, err := usageOf(process.PID()); err == nil {
			used.peakMiB = now.peakMiB
		}
	}
	used.cpu = process.State().UserTime() + process.State().SystemTime()
	if err := json.Unmarshal([]byte(process.Output()), &got); err != nil || process.State().ExitCode() > 1 {
		return got, used, process.Errorf("ended with %v", process.State())
	}
	return got, used, nil
}
