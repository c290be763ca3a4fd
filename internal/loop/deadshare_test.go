package loop

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/keysplit/keysplit/internal/service"
)

func TestALargeShareOfDeadLettersIsLoggedAtOnceThenEachMinuteUntilItEnds(t *testing.T) {
	var d deadShare
	var out strings.Builder
	svc := new(service.Service)
	svc.Logger = slog.New(slog.NewTextHandler(&out, nil))
	for _, step := range []struct {
		second, records, letters int
		want                     string
	}{
		{0, 1000, 50, ""},
		{60, 1000, 50, ""},
		{61, 5, 5, ""}, // Too few to tell, however long it takes.
		{200, 2, 2, ""},
		{300, 13, 3, "share=50% letters=10 records=20"},
		{301, 100, 100, ""},
		{360, 100, 80, "share=90% letters=180 records=200"},
		{420, 0, 0, ""},
		{421, 500, 1, "small again"},
		{500, 500, 0, ""},
		{501, 0, 10, "share=100%"},
	} {
		out.Reset()
		d.committed(svc, time.Unix(int64(step.second), 0), step.records, step.letters)
		if got := out.String(); !strings.Contains(got, step.want) || step.want == "" && got != "" {
			t.Errorf("at second %d the log has %q, want %q", step.second, got, step.want)
		}
	}
}
