package main

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestReplaySumsUpTheLettersOfTheServicesNamed(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1, "max.message.bytes=1000")
	c.CreateTopic(topic+"-dead", 1)
	var noise strings.Builder
	for range 100 {
		noise.WriteString(rand.Text())
	}
	c.Produce(topic+"-dead",
		kafkatest.WithHeaders(kafkatest.Record("k", "v"), "keysplit-dead-service=worker", "keysplit-dead-origin="+topic+"-split:0:4", "keysplit-dead-reason=no \x1b[31m"),
		kafkatest.WithHeaders(kafkatest.Record("k", noise.String()), "keysplit-dead-service=router", "keysplit-dead-origin="+topic+":0:4"))
	env := "KEYSPLIT_BROKERS=" + strings.Join(c.Brokers, ",") + "\nKEYSPLIT_TOPIC=" + topic

	for _, run := range []struct {
		args  string
		fails bool
		says  string
	}{
		{"--dry-run", false, `1 of the worker's, such as ` + topic + `-split:0:4: "no \x1b[31m"`},
		{"aggregator", false, "no letters"},
		{"worker --json", false, `"replayed": 1,`},
		{"worker", false, "no letters"},
		{"", true, "raise its max.message.bytes"},
		{"nobody", true, ""},
	} {
		out, err := execute(t, env, append([]string{"replay"}, strings.Fields(run.args)...)...)
		if (err != nil) != run.fails || !strings.Contains(out, run.says) {
			t.Errorf("replay %s: error %v, want %q in:\n%s", run.args, err, run.says, out)
		}
	}
}

func TestReplayWithNoRouterComputesWithTheWorkersSettings(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-results", 1)
	c.CreateTopic(topic+"-dead", 1)
	c.Produce(topic+"-dead", kafkatest.WithHeaders(kafkatest.Record("k", "{}"), "keysplit-dead-service=worker", "keysplit-dead-origin="+topic+":0:4"))
	env := "KEYSPLIT_BROKERS=" + strings.Join(c.Brokers, ",") + "\nKEYSPLIT_TOPIC=" + topic + "\nKEYSPLIT_SPLIT_TOPIC=" + topic
	if out, err := execute(t, env+"\nKEYSPLIT_AGGREGATE=sum(x)\nKEYSPLIT_NULLS=skip", "replay"); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if mark := kafkatest.Header(c.WaitForRecords(topic+"-results", 1)[0], "keysplit-partial"); !strings.HasSuffix(mark, "sum(x)") {
		t.Errorf("the partial is marked %q", mark)
	}
}
