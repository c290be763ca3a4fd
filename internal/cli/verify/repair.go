package verify

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/resend"
	commits "github.com/keysplit/keysplit/internal/loop/audit"
	"github.com/keysplit/keysplit/internal/loop/claim"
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

// checkUntorn refuses to repair while the offsets of the snapshot come from a torn
// commit, because a router will write those records again.
func (p *repairs) checkUntorn(ctx context.Context) error {
	if p == nil {
		return nil
	}
	for _, offset := range p.routed {
		c, err := claim.Parse(offset.Metadata)
		if err != nil {
			return fmt.Errorf("the metadata of group %q's offset in partition %d: %w", p.Group, offset.Partition, err)
		}
		if c.Intent == nil || c.Intent.Stage == claim.Prepared {
			continue
		}
		var fates []claim.Fate
		if err := retry(ctx, p.limits.open, func(ctx context.Context) (err error) {
			fates, err = commits.Fates(ctx, p.client, c.Intent)
			return err
		}); err != nil {
			return fmt.Errorf("checking the routers' last commit before a repair: %w", err)
		}
		if c.Intent.Judge(fates).Torn() {
			return errors.New("the routers' last commit was torn, and a router will repair it: run the router, and then try again")
		}
	}
	return nil
}

func (p *repairs) add(ctx context.Context, r *kgo.Record) error {
	if p == nil {
		return nil
	}
	switch refusal := p.router.Refusal(r); {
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
