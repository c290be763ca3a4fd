package integration_test

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

const everyAggregate = "n=count,sum=sum(ms),min=min(ms),max=max(ms),mean=mean(ms),users=distinct(user)," +
	"ms=quantiles(ms,0.5,0.99),pages=topk(page,1),shape=histogram(ms,8)"

// unreadable maps values that no aggregate may count to a part of the reason.
var unreadable = map[string]string{
	`{"user":"u","page":"/"}`:                  "the field is missing",
	`{"ms":1,"page":"/"}`:                      "distinct(user): the field is missing",
	`{"ms":null,"user":"u","page":"/"}`:        "found null",
	`{"ms":1,"user":"u","page":null}`:          "topk(page,1): found null",
	`{"ms":"1,200","user":"u","page":"/"}`:     "not a JSON number",
	`{"ms":1e999999999,"user":"u","page":"/"}`: "exponent",
	`{"ms":1,"user":"u","page":"/"`:            "is not JSON",
	"\x00\x00\x00\x00\x07avro":                 "Schema Registry",

	strings.Repeat("[", 10_000) + strings.Repeat("]", 10_000): "nested deeper",
}

func TestEveryAggregateAtOnceWithBadValuesSetAside(t *testing.T) {
	t.Parallel()
	const n = 10_000 // enough users for distinct to turn dense
	const good = `{"ms":7,"user":"u","page":"/"}`
	p := newPipeline(t, 4)
	records := []*kgo.Record{kafkatest.Record("rare", good), {Value: []byte(good)}, {Key: []byte("hot")}}
	reasons := map[string]string{good: "key is null", "": "tombstone"}
	for value, reason := range unreadable {
		records, reasons[value] = append(records, kafkatest.Record("hot", value)), reason
	}
	for i := 1; i <= n; i++ {
		ms, page := fmt.Sprint(i), "/"
		if i%4 == 0 { // A number in a string is a number.
			ms, page = `"`+ms+`"`, fmt.Sprint("/", i)
		}
		records = append(records, kafkatest.Record("hot", fmt.Sprintf(`{"ms":%s,"user":"u%d","page":%q}`, ms, i, page)))
	}
	p.Produce(p.topic, records...)
	p.start("router")
	p.start("worker", "KEYSPLIT_AGGREGATE="+everyAggregate)
	p.start("aggregator", "KEYSPLIT_AGGREGATE="+everyAggregate, "KEYSPLIT_PARTIALS=delta")
	p.scale(1, 1, 1)
	p.finish()

	// A new aggregator restores the sketches, and adds what a foreign consumer writes.
	p.Produce(p.input("aggregator"), kafkatest.Record("rare",
		`{"n":2,"sum":8,"min":1,"max":7,"mean":{"n":2,"sum":8},"users":["u","v"],"ms":[1,7],"pages":["/","/a"],"shape":[1,7]}`))
	p.start("aggregator", "KEYSPLIT_AGGREGATE="+everyAggregate, "KEYSPLIT_PARTIALS=delta")
	p.finish()

	merged := p.Latest(p.merged())
	if want := `{"n":3,"sum":15,"min":1,"max":7,"mean":5,"users":2,"ms":{"p50":7,"p99":7},` +
		`"pages":{"n":3,"maxError":0,"top":[{"item":"/","count":2,"error":0}]},"shape":{"min":1,"max":7,"bins":[[1,1],[7,2]]}}`; merged["rare"] != want {
		t.Errorf("got %s, want %s", merged["rare"], want)
	}
	checkHotKey(t, merged["hot"], n)

	for _, r := range p.ReadAll(p.topic + "-dead") {
		want, expected := reasons[string(r.Value)]
		if got := kafkatest.Header(r, "keysplit-dead-reason"); !expected || !strings.Contains(got, want) {
			t.Errorf("%.40q was set aside because %s; want %q", r.Value, got, want)
		}
		delete(reasons, string(r.Value))
	}
	for value := range reasons {
		t.Errorf("%.40q is not on the dead-letter topic", value)
	}
}

func checkHotKey(t *testing.T, value string, n float64) {
	t.Helper()
	var got struct {
		N, Sum, Min, Max, Mean, Users float64
		Ms                            struct{ P50, P99 float64 }
		Pages                         struct{ Top [1]struct{ Count float64 } }
		Shape                         struct{ Bins [][2]float64 }
	}
	if err := json.Unmarshal([]byte(value), &got); err != nil {
		t.Fatalf("%q: %v", value, err)
	}
	var binned float64
	for _, bin := range got.Shape.Bins {
		binned += bin[1]
	}
	for _, c := range []struct {
		name              string
		got, want, within float64
	}{
		{"count", got.N, n, 0},
		{"sum", got.Sum, n * (n + 1) / 2, 0},
		{"min", got.Min, 1, 0},
		{"max", got.Max, n, 0},
		{"mean", got.Mean, (n + 1) / 2, 0},
		{"distinct", got.Users, n, 0.02},
		{"p50", got.Ms.P50, n / 2, 0.01},
		{"p99", got.Ms.P99, n * 0.99, 0.01},
		{"the top page's count", got.Pages.Top[0].Count, n * 3 / 4, 0.01},
		{"the histogram's count", binned, n, 0},
	} {
		if math.Abs(c.got-c.want) > c.within*c.want {
			t.Errorf("%s is %v, want %v", c.name, c.got, c.want)
		}
	}
}
