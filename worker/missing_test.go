package worker

import (
	"regexp"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/job"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestAPathThatLeadsToNothingIsNamed(t *testing.T) {
	s, log := bareStage(t, job.Config{Nulls: "skip", Aggregate: "n=count,a=sum(req.sm),b=max(req.sm),c=sum(ms),d=min(unset),e=distinct(rare)"})
	read := func(n int, r *kgo.Record, want ...string) {
		t.Helper()
		before := len(log.String())
		for range n {
			if err := s.Process(t.Context(), r, nil); err != nil {
				t.Fatal(err)
			}
		}
		if got := regexp.MustCompile(`path=\S+ records=\d+`).FindAllString(log.String()[before:], -1); !slices.Equal(got, want) {
			t.Errorf("%d of %s gave the warnings %q, want %q", n, r.Value, got, want)
		}
	}
	usual, rare := kafkatest.Record("k", `{"ms":1,"unset":null}`), kafkatest.Record("k", `{"ms":1,"unset":null,"rare":1}`)
	read(2000, &kgo.Record{Key: []byte("k")})
	read(999, usual)
	read(1, rare, "path=req.sm records=1000")
	read(8999, rare)
	read(1, rare, "path=req.sm records=10000")
	read(2000, kafkatest.Record("k", `{"renamed":1,"unset":null,"rare":1}`), "path=ms records=1000")
}
