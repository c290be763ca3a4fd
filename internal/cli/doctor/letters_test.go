package doctor_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/cli/doctor"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/router"
	"github.com/keysplit/keysplit/worker"
)

func TestTheLogAndDoctorNameTheCommonestReasonForManyDeadLetters(t *testing.T) {
	const period = 50 * time.Millisecond
	noise := make([]byte, 5000) // Too large, however it is compressed.
	rand.Read(noise)
	run := map[string]func(context.Context, keysplit.Config) error{
		"router": func(ctx context.Context, cfg keysplit.Config) error {
			return router.Run(ctx, router.Config{Config: cfg})
		},
		"worker": func(ctx context.Context, cfg keysplit.Config) error {
			return worker.Run(ctx, worker.Config{Config: cfg, Aggregate: "sum(n)", Period: period})
		},
		"aggregator": func(ctx context.Context, cfg keysplit.Config) error {
			return aggregator.Run(ctx, aggregator.Config{Config: cfg, Partials: "delta", Period: period})
		},
	}
	for _, tc := range []struct{ service, input, good, bad, reason, fix string }{
		{"router", "", "1", string(noise), "-split", "raise its max.message.bytes"},
		{"worker", "-split", `{"n":1}`, `{"n":null}`, "found null", "KEYSPLIT_NULLS=skip"},
		{"worker", "-split", `{"n":1}`, `{"n":"many"}`, "not a JSON number", "correct that path"},
		{"aggregator", "-results", "1", "one", "one", "KEYSPLIT_VALUE_FORMAT"},
	} {
		t.Run(tc.service, func(t *testing.T) {
			t.Parallel()
			c := kafkatest.New(t)
			topic := c.Topic(1)
			c.CreateTopic(topic+"-split", 1, "max.message.bytes=4000")
			c.CreateTopic(topic+"-results", 1, "max.message.bytes=9000")
			produce := func(n int, value string) {
				var records []*kgo.Record
				for i := range n {
					records = append(records, kafkatest.Record(fmt.Sprint("k", i%5), value))
				}
				for some := range slices.Chunk(records, 100) {
					c.Produce(topic+tc.input, some...)
				}
			}
			c.Produce(topic+tc.input, &kgo.Record{Value: []byte(tc.good)}) // A rarer reason comes first.
			produce(9, tc.good)
			produce(30, tc.bad)
			in, group := c.Instance(topic), topic+"-"+tc.service
			kafkatest.Start(t, func(ctx context.Context) error { return run[tc.service](ctx, in.Config) })
			in.Log.WaitFor("a large share")
			_, line, _ := strings.Cut(in.Log.String(), "commonest_reason")
			if reason, fix, _ := strings.Cut(line, "fix="); !strings.Contains(reason, tc.reason) || !strings.Contains(fix, tc.fix) {
				t.Errorf("the log has %s", line)
			}

			d := deployment(c, topic)
			d.Services = []string{tc.service}
			c.WaitForCommits(group, topic+tc.input)
			wantLetters(t, d, tc.reason, tc.fix)

			if tc.service == "router" {
				var replayed kadm.Offsets
				replayed.AddOffset(topic+"-dead", 0, c.ReadAll(topic + "-dead")[29].Offset+1, -1)
				if err := c.Admin.CommitAllOffsets(t.Context(), topic+"-replay-router", replayed); err != nil {
					t.Fatal(err)
				}
			} else {
				produce(300, tc.good)
				c.WaitForCommits(group, topic+tc.input)
			}
			wantLetters(t, d, "found", "")
		})
	}
}

// wantLetters requires one finding on dead letters, which is a warning if it has a fix.
func wantLetters(t *testing.T, d doctor.Deployment, message, fix string) {
	t.Helper()
	var report doctor.Report
	doctor.Run(t.Context(), d, &report)
	found := slices.DeleteFunc(report.Findings, func(f doctor.Finding) bool { return f.Check != "dead letters" })
	if len(found) != 1 || (found[0].Status == doctor.Warning) != (fix != "") || !strings.Contains(found[0].Message, message) || !strings.Contains(found[0].Fix, fix) {
		t.Errorf("doctor found %+v, want %q and the fix %q", found, message, fix)
	}
}
