// Package replay sends dead letters back into the pipeline, each once.
//
// A group for each service holds the place in the dead-letter topic, and its
// offsets commit in the same transaction as the records that are sent back.
package replay

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/time/rate"

	"github.com/keysplit/keysplit/internal/cli/resend"
	"github.com/keysplit/keysplit/internal/job"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/service/settings"
	"github.com/keysplit/keysplit/router"
)

// patience is how long the cluster may take to answer a question, or a transaction to end.
const patience = 30 * time.Second

// Config is the services' settings, and what to do.
type Config struct {
	router.Config
	// Job is what the worker computes. It is needed only if no router runs.
	Job job.Config
	// Snapshots is whether the user's own consumers write snapshots.
	Snapshots bool
	// Services says whose letters to replay.
	Services []string
	// DryRun only reports.
	DryRun bool
	// FirstRun says that a group without offsets has never had any.
	FirstRun bool
}

// Run replays the letters that are on the dead-letter topic when it starts. The
// report has what was done, after an error too.
func Run(ctx context.Context, cfg Config) (*Report, error) {
	report := &Report{Version: 1, DryRun: cfg.DryRun, Groups: []*Group{}}
	err := settings.Resolve(&cfg.Config)
	if err != nil {
		return report, err
	}
	// Unlike a router's, these settings may say that no router runs.
	if cfg.Config.Config, err = service.Resolve("replay", cfg.Config.Config); err != nil {
		return report, err
	}
	client, err := kafka.Connect(ctx, cfg.Config.Config)
	if err != nil {
		return report, err
	}
	defer client.Close()
	j := shared{Config: cfg, client: client, report: report}
	if j.dead, err = j.describe(ctx, cfg.DeadTopic); errors.Is(err, kafka.ErrNoTopic) {
		return report, fmt.Errorf("dead-letter %w: check KEYSPLIT_TOPIC and KEYSPLIT_DEAD_TOPIC", err)
	} else if err != nil {
		return report, err
	}
	// Letters that fail again come after this, or they would go round for ever.
	if j.letters, err = j.extent(ctx, cfg.DeadTopic); err != nil {
		return report, err
	}
	for _, name := range cfg.Services {
		r := &replayer{shared: j, service: name, group: resend.ReplayGroup(cfg.Topic, name), progress: rate.Sometimes{Interval: 5 * time.Second}}
		if err := r.run(ctx); err != nil {
			return report, fmt.Errorf("replaying the %s's letters: %w", name, err)
		}
	}
	return report, nil
}

// shared is what the replays of all services have in common.
type shared struct {
	Config
	client  *kgo.Client
	report  *Report
	dead    kafka.Topic
	letters []kafka.ScanSpan
}

func (j shared) describe(ctx context.Context, topic string) (kafka.Topic, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return kafka.Describe(ctx, j.client, topic)
}

// extent returns what can be read of each partition of a topic.
func (j shared) extent(ctx context.Context, topic string) ([]kafka.ScanSpan, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	starts, err := kafka.Offsets(ctx, j.client, topic, kafka.LogStart)
	if err != nil {
		return nil, err
	}
	ends, err := kafka.Offsets(ctx, j.client, topic, kafka.LastStable)
	spans := make([]kafka.ScanSpan, len(ends))
	for p := range int32(len(spans)) {
		spans[p] = kafka.ScanSpan{Partition: p, From: starts[p], To: ends[p]}
	}
	return spans, err
}

// replayer replays one service's letters.
type replayer struct {
	shared
	service, group string
	topics         map[string]*topic // that letters have needed
	standIn        *standIn          // nil until a letter needs it

	// committed is the group's offsets.
	committed map[int32]int64
	held      []*parcel // for the next commit
	bytes     int
	seen      origins
	// trusted is set once the lack of offsets is known not to mean that they expired.
	trusted  bool
	progress rate.Sometimes
}

func (r *replayer) run(ctx context.Context) (err error) {
	if !r.DryRun { // End the transaction that a killed run may have left open.
		w, err := resend.NewWriter(ctx, r.Config.Config.Config, r.group)
		if err != nil {
			return err
		}
		w.Close()
	}
	if r.committed, err = r.offsets(ctx); err != nil {
		return err
	}
	r.topics, r.trusted = map[string]*topic{}, r.FirstRun || len(r.committed) > 0
	for _, span := range r.letters {
		switch at, ok := r.committed[span.Partition]; {
		case at > span.To:
			if err := r.checkNotReplaced(ctx, span.Partition, at); err != nil {
				return err
			}
		case ok && at < span.From:
			r.Logger.Warn("retention has deleted dead letters that were never replayed, if any were this service's",
				"letters_of", r.service, "partition", span.Partition, "from", at, "to", span.From)
		}
		// From the start, to recognize repeats of letters that earlier runs replayed.
		if err := (kafka.Scan{Record: func(letter *kgo.Record) error { return r.read(ctx, letter) }}).Run(ctx, r.client, r.dead, []kafka.ScanSpan{span}); err != nil {
			return err
		}
		r.held = append(r.held, &parcel{at: resend.Place{Partition: span.Partition, Offset: span.To - 1}})
	}
	return r.commit(ctx, r.held) // Even if nothing is new: it keeps the offsets from expiring.
}

// checkNotReplaced tells an offset that another run has just committed from one of an earlier topic.
func (r *replayer) checkNotReplaced(ctx context.Context, partition int32, at int64) error {
	now, err := r.extent(ctx, r.DeadTopic)
	if err == nil && at > now[partition].To {
		return fmt.Errorf("group %q is at offset %d of topic %q partition %d, which ends at %d: if the topic was replaced, delete the group",
			r.group, at, r.DeadTopic, partition, now[partition].To)
	}
	return err
}

// offsets returns the group's offsets, once no transaction is about to change them.
func (r *replayer) offsets(ctx context.Context) (map[int32]int64, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		stable, err := kafka.Stable(ctx, r.client, r.group, r.DeadTopic)
		if err == nil || kafka.IsFatal(err) || !kafka.Pause(ctx, 20*time.Millisecond) {
			offsets := map[int32]int64{}
			for partition, o := range stable {
				offsets[partition] = o.At
			}
			return offsets, err
		}
	}
}

func (r *replayer) read(ctx context.Context, letter *kgo.Record) error {
	if letter.Attrs.IsControl() {
		return nil
	}
	l := resend.Open(letter)
	if l.Service != r.service {
		return nil
	}
	repeat := !l.Requeued && l.Origin.Offset >= 0 && r.seen.add(l)
	if letter.Offset < r.committed[letter.Partition] {
		return nil
	}
	if err := r.checkNotExpired(ctx, letter); err != nil {
		return err
	}
	p := &parcel{at: resend.PlaceOf(letter), letter: resend.Open(kafka.Clone(letter)), outcome: Repeat}
	if !repeat {
		if err := r.pack(ctx, p); err != nil {
			return fmt.Errorf("the letter at offset %d: %w", letter.Offset, err)
		}
	}
	r.held, r.bytes = append(r.held, p), r.bytes+kafka.Size(letter)
	if p.letter.Record == nil || r.standIn != nil { // What is written may be far larger than the letter.
		for _, record := range p.records {
			r.bytes += kafka.Size(record)
		}
	}
	if r.bytes < resend.TransactionBytes {
		return nil
	}
	r.progress.Do(func() {
		r.Logger.Info("reading dead letters", "letters_of", r.service, "partition", letter.Partition, "offset", letter.Offset, "end", r.letters[letter.Partition].To)
	})
	held := r.held
	r.held, r.bytes = nil, 0
	return r.commit(ctx, held)
}

// checkNotExpired refuses to start again from the first letter, if the group's
// offsets may be missing only because Kafka has forgotten them.
func (r *replayer) checkNotExpired(ctx context.Context, first *kgo.Record) error {
	if r.trusted {
		return nil
	}
	retention := 24 * time.Hour // The lowest default that Kafka has had.
	if configs, err := kadm.NewClient(r.client).DescribeBrokerConfigs(ctx, r.anyBroker(ctx)...); err == nil && len(configs) > 0 {
		for _, c := range configs[0].Configs {
			if minutes, err := strconv.Atoi(c.MaybeValue()); err == nil && c.Key == "offsets.retention.minutes" {
				retention = time.Duration(minutes) * time.Minute
			}
		}
	}
	if r.trusted = time.Since(first.Timestamp) < retention; r.trusted {
		return nil
	}
	if r.DryRun {
		r.trusted = true
		r.Logger.Warn("the group has no offsets and they may have expired, so some of these letters may have been replayed before", "group", r.group)
		return nil
	}
	return fmt.Errorf("group %q has no offsets, and this letter of %s is old enough for them to have expired, so it may have been replayed before. "+
		"If it never was, add --first-run. Otherwise say where to start with kafka-consumer-groups --reset-offsets", r.group, first.Timestamp.UTC().Format(time.DateOnly))
}

func (r *replayer) anyBroker(ctx context.Context) []int32 {
	metadata, _ := kadm.NewClient(r.client).BrokerMetadata(ctx) // Without one, the default stands.
	ids := metadata.Brokers.NodeIDs()
	return ids[:min(1, len(ids))]
}

// commit writes some parcels, and moves the group past their letters. If a topic
// refuses a record, it commits them in halves until that one stands alone.
func (r *replayer) commit(ctx context.Context, parcels []*parcel) error {
	var batch resend.Batch
	offsets := maps.Clone(r.committed)
	for _, p := range parcels {
		batch.Add(p.records...)
		offsets[p.at.Partition] = max(offsets[p.at.Partition], p.at.Offset+1)
	}
	switch err := r.write(ctx, &batch, offsets); {
	case errors.Is(err, resend.ErrRefused) && len(parcels) > 1:
		if err := r.commit(ctx, parcels[:len(parcels)/2]); err != nil {
			return err
		}
		return r.commit(ctx, parcels[len(parcels)/2:])
	case errors.Is(err, resend.ErrRefused) && parcels[0].requeue(r.dead, err):
		return r.commit(ctx, parcels)
	case err != nil:
		return err
	}
	r.committed = offsets
	for _, p := range parcels {
		if p.outcome != "" {
			r.report.add(Group{Service: r.service, Outcome: p.outcome, Reason: p.letter.Reason, Origin: p.letter.Origin.String(), Count: 1})
		}
	}
	return nil
}

// write is one transaction, unless another run has moved the group since we looked.
func (r *replayer) write(ctx context.Context, batch *resend.Batch, offsets map[int32]int64) error {
	if r.DryRun {
		return nil
	}
	topics := []kafka.Topic{r.dead}
	for _, t := range r.topics {
		topics = append(topics, t.Topic)
	}
	w, err := resend.NewWriter(ctx, r.Config.Config.Config, r.group, topics...)
	if err != nil {
		return err
	}
	defer w.Close()
	if now, err := r.offsets(ctx); err != nil {
		return err
	} else if !maps.Equal(now, r.committed) {
		return fmt.Errorf("another run has moved group %q: nothing is doubled, and it is safe to run again", r.group)
	}
	return w.CommitWithOffsets(ctx, batch, r.group, r.DeadTopic, offsets)
}
