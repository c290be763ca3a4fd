package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/router"
)

func TestReportsMatchADirectCountAcrossRestarts(t *testing.T) {
	c := kafkatest.New(t)
	topic := c.Topic(4)
	routing := router.Config{Config: c.Instance(topic).Config}
	kafkatest.Start(t, func(ctx context.Context) error { return router.Run(ctx, routing) })
	start := func(service string) *kafkatest.Running {
		return kafkatest.Start(t, func(ctx context.Context) error {
			return run(ctx, service, map[string]string{
				"KEYSPLIT_BROKERS": strings.Join(c.Brokers, ","), "KEYSPLIT_TOPIC": topic, "KEYSPLIT_PERIOD": "50ms",
			})
		})
	}

	random := rand.New(rand.NewPCG(1, 2))
	direct, want := map[string]*Report{}, map[string]string{}
	for range 2 {
		services := []*kafkatest.Running{start("worker"), start("aggregator")}
		records := []*kgo.Record{kafkatest.Record("shop-0", "not JSON")}
		for range 1000 {
			shop := fmt.Sprint("shop-", max(0, random.IntN(20)-10)) // Half are of shop-0.
			country, cents := []string{"NO", "QA", "BR"}[random.IntN(3)], 1+random.Int64N(10_000)
			records = append(records, kafkatest.Record(shop, fmt.Sprintf(`{"country":%q,"cents":%d}`, country, cents)))
			if direct[shop] == nil {
				direct[shop] = &Report{Sales: Sales{ByCountry: map[string]int64{}}}
			}
			r := direct[shop]
			r.Orders++
			r.ByCountry[country]++
			r.Cents, r.Largest = r.Cents+cents, max(r.Largest, cents)
			r.MeanCents = float64(r.Cents) / float64(r.Orders)
			text, err := json.Marshal(r)
			if err != nil {
				t.Fatal(err)
			}
			want[shop] = string(text)
		}
		c.Produce(topic, records...)
		c.WaitForLatest(topic+"-merged", want)
		for _, s := range services {
			if err := s.Stop(); err != nil {
				t.Fatal(err)
			}
		}
	}
	c.WaitForRecords(topic+"-dead", 2)
}
