package verify

import (
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/resend"
	"github.com/keysplit/keysplit/internal/kafka"
)

// repairs routes lost records. A nil one does nothing.
type repairs struct {
	*audit
	writer *resend.Writer
	batch  resend.Batch
	held   int64 // lost records in the batch
}

func (a *audit) startRepairs(ctx context.Context) (*repairs, error) {
	writer, err := resend.NewWriter(ctx, a.Config.Config.Config, a.Group+"-repair", a.split.Topic, a.dead.Topic)
	return &repairs{audit: a, writer: writer}, err
}

// findAborted marks the records whose copy is in an aborted transaction at the
// end of a split partition. That is how a torn transaction looks until the
// router writes those records again, which would double a repair.
func (q *inquiry) findAborted(ctx context.Context) error {
	if q.repairs == nil {
		return nil
	}
	var spans []kafka.ScanSpan
	for i, p := range q.split.parts {
		spans = append(spans, kafka.ScanSpan{Partition: int32(i), From: max(p.from, p.settled), To: p.end, Uncommitted: true})
	}
	return q.revisit(ctx, q.split, spans, func(s *sighting, t *tally) error {
		t.aborted = t.aborted || !q.repairs.wrote(s.Record)
		return nil
	})
}

// wrote reports whether a record is from an earlier repair.
func (p *repairs) wrote(r *kgo.Record) bool { return p != nil && r.ProducerID == p.writer.ProducerID }

func (p *repairs) add(ctx context.Context, r *kgo.Record, aborted bool) error {
	if p == nil {
		return nil
	}
	switch refusal := p.router.Refusal(r); {
	case aborted:
		p.report.note("Some lost records were not repaired, because their copies are in an aborted transaction at the end of %s, which a router may still write again. "+
			"Run the router, and repair once it has written more.", p.SplitTopic)
		return nil
	case refusal == nil:
		p.batch.Add(p.router.Route(r)...)
	case p.OnError == "stop" || p.dead.Partitions == 0:
		p.report.note("Some lost records were not repaired, because %s would refuse their size or their timestamp, and there is no dead-letter topic to put them on.", p.SplitTopic)
		return nil
	default:
		p.report.note("The repair put some records on %s, because %s would refuse them.", p.DeadTopic, p.SplitTopic)
		p.batch.Add(resend.Letter{Service: "router", Reason: refusal.Error(), Origin: resend.PlaceOf(r), Timestamp: r.Timestamp, Record: r}.Seal(p.dead.Topic))
	}
	if p.held++; p.batch.Full() {
		return p.commit(ctx)
	}
	return nil
}

func (p *repairs) commit(ctx context.Context) error {
	if p == nil {
		return nil
	}
	if err := p.writer.Commit(ctx, &p.batch); err != nil {
		return fmt.Errorf("repairing: %w", err)
	}
	p.report.Repaired += p.held
	p.held = 0
	return nil
}
