package aggregator

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keysplit/keysplit/internal/service"
)

type metrics struct {
	forwarded, stale, late, expired, mismatched, withheld prometheus.Counter
	keys, bytes, restoreRemaining, lastMerge, watermark   prometheus.Gauge
}

// counts are events that become true at the next commit.
type counts struct{ forwarded, stale, late, expired, mismatched, withheld int }

func newMetrics(svc *service.Service) *metrics {
	return &metrics{
		forwarded:        svc.Counter("partials_forwarded_total", "Partials passed on to the results partition that owns their key."),
		stale:            svc.Counter("partials_stale_total", "Partials skipped as repeats, or as snapshots older than the one held."),
		late:             svc.Counter("partials_late_total", "Partials that came after their window was final."),
		mismatched:       svc.Counter("partials_mismatched_total", "Partials of another aggregate or window than this aggregator's."),
		withheld:         svc.Counter("totals_withheld_total", "Times that a key's total could not be written to the merged topic."),
		expired:          svc.Counter("keys_expired_total", "Keys forgotten because of KEYSPLIT_TTL."),
		watermark:        svc.Gauge("window_watermark_timestamp_seconds", "The record time up to which windows are final; 0 without windows, or until it is known."),
		keys:             svc.Gauge("state_keys", "Keys held by this instance, each open window counted apart."),
		bytes:            svc.Gauge("state_bytes", "Estimated memory of the keys held."),
		restoreRemaining: svc.Gauge("restore_remaining_records", "Offsets of the state topic still to read before this instance is ready."),
		lastMerge:        svc.Gauge("last_merge_timestamp_seconds", "When the last period was committed, with or without changes."),
	}
}

func (m *metrics) committed(c counts, at time.Time) {
	m.forwarded.Add(float64(c.forwarded))
	m.stale.Add(float64(c.stale))
	m.late.Add(float64(c.late))
	m.expired.Add(float64(c.expired))
	m.mismatched.Add(float64(c.mismatched))
	m.withheld.Add(float64(c.withheld))
	m.lastMerge.Set(float64(at.UnixMilli()) / 1000)
}
