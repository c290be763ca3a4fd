package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestVerifysExitStatusIsItsVerdict(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1)
	c.Produce(topic, kafkatest.Record("k\x1b[31m", "1"))
	var offsets kadm.Offsets
	offsets.AddOffset(topic, 0, 1, -1)
	kafkatest.Eventually(t, "a commit", func() error { return c.Admin.CommitAllOffsets(t.Context(), topic+"-router", offsets) })
	env := "KEYSPLIT_BROKERS=" + strings.Join(c.Brokers, ",") + "\nKEYSPLIT_TOPIC=" + topic + "\n"

	for _, run := range []struct {
		env, args string
		status    int
		says      string
	}{
		{env, "", 1, `offset 0, key "k\x1b[31m"`},
		{env, "--json --since 2d", 1, `"lost": 1,`},
		{env, "--repair", 0, "Whole."},
		{env, "--json", 0, `"status": "whole"`},
		{env, "--totals", 2, "KEYSPLIT_WORKER_GROUP"},
		{env, "--since 0s", 2, "--since"},
		{env, "--nope", 2, "--help"},
		{env, "extra", 2, "extra"},
		{env + "KEYSPLIT_START=soon", "--json", 2, `"error": "KEYSPLIT_START`},
		{env + "KEYSPLIT_SPLIT_TOPIC=" + topic, "", 2, "run keysplit's worker"},
		{env + "KEYSPLIT_SPLIT_TOPIC=" + topic, "--repair", 2, "no router runs"},
		{"", "", 2, "KEYSPLIT_TOPIC"},
	} {
		out, err := execute(t, run.env, append([]string{"verify"}, strings.Fields(run.args)...)...)
		status := 0
		if strings.Contains(run.args, "--json") && !json.Valid([]byte(out[max(0, strings.Index(out, "{")):])) {
			t.Errorf("verify %s wrote no JSON:\n%s", run.args, out)
		}
		if err != nil {
			status, out = exitStatus(err), out+err.Error()
		}
		if status != run.status || !strings.Contains(out, run.says) {
			t.Errorf("verify %s: status %d, want %d and %q in:\n%s", run.args, status, run.status, run.says, out)
		}
	}
}
