package router_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/router"
)

func TestASplitTopicWithTooFewPartitionsIsReportedInTheLogAndOnThePage(t *testing.T) {
	t.Parallel()
	for asked, want := range map[int]string{16: "only 1 of the 16 partitions that KEYSPLIT_PARTITIONS", 0: "has one partition"} {
		t.Run(fmt.Sprint(asked), func(t *testing.T) {
			t.Parallel()
			c := kafkatest.New(t)
			in := c.Instance(c.Topic(2))
			c.CreateTopic(in.Config.Topic+"-split", 1)
			in.Config.Partitions, in.Config.HTTPAddr = asked, "127.0.0.1:0"
			kafkatest.Start(t, func(ctx context.Context) error { return router.Run(ctx, router.Config{Config: in.Config}) })
			in.Log.WaitFor(want)
			addr := regexp.MustCompile(`addr=(\S+)`).FindStringSubmatch(in.Log.String())[1]
			kafkatest.Eventually(t, "the page to warn", func() error {
				req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+addr+"/internal/status", nil)
				if err != nil {
					return err
				}
				resp, err := http.DefaultClient.Do(req)
				if err != nil {
					return err
				}
				defer func() { _ = resp.Body.Close() }()
				if body, _ := io.ReadAll(resp.Body); !strings.Contains(string(body), want) {
					return fmt.Errorf("it has %s", body)
				}
				return nil
			})
		})
	}
}
