package loop

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
)

// session is the life of one Kafka client.
type session struct {
	*Loop
	topics  Topics
	client  *kgo.Client
	txn     *kgo.GroupTransactSession // nil at least once
	fetcher kafka.Fetcher
	events  events
	out     *Output

	owner    *assignment // nil between generations
	reading  atomic.Bool // whether there is an owner, for the watcher
	resumed  bool        // from earlier commits, with no record read since
	places   places
	due      time.Time // of the next commit
	polled   int64     // when the last poll returned
	pollSize int       // of a periodic stage
	backlog  backlog   // of a streaming stage
}

// session runs one session to its end. It returns nil only after a clean stop.
func (l *Loop) session(ctx context.Context) error {
	s := &session{Loop: l, pollSize: 1}
	dead, err := s.prepare(ctx)
	if err != nil {
		return err
	}
	transactions, err := s.transactions(ctx)
	if err != nil {
		return err
	}
	// The client outlives ctx, for the last commit, but not by much.
	life, kill := context.WithCancel(context.WithoutCancel(ctx))
	defer kill()
	go func() {
		select {
		case <-ctx.Done():
			kafka.Pause(life, stopTimeout)
			kill()
		case <-life.Done():
		}
	}()
	if err := s.connect(life, dead, transactions); err != nil {
		return err
	}
	defer s.close(life, kill)

	var watcher sync.WaitGroup
	defer watcher.Wait()
	watching, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	watcher.Go(func() { s.watch(watching) })

	if err := s.fence(ctx); err != nil {
		return err
	}
	return s.run(ctx)
}

// prepare finds the topics, and returns the dead-letter topic if one is used.
func (s *session) prepare(ctx context.Context) (dead kafka.Topic, err error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	// A topic that has gone must be noticed before Prepare creates it again.
	for name := range s.ids {
		if _, err := s.lookup(ctx, name); err != nil {
			return dead, err
		}
	}
	if s.topics, err = s.stage.Prepare(ctx); err != nil {
		return dead, err
	}
	s.input = s.topics.Input.Name
	for _, topic := range s.topics.all() {
		s.ids[topic.Name] = topic.ID
	}
	if s.svc.OnError == "stop" {
		return dead, nil
	}
	return s.svc.Dead(ctx, s.topics.Input)
}

func (t Topics) all() []kafka.Topic { return append([]kafka.Topic{t.Input}, t.Outputs...) }

func (s *session) run(ctx context.Context) error {
	s.schedule(0)
	for {
		fetches := s.poll(ctx) // The group cannot move again until AllowRebalance.
		news := s.events.take()
		s.polled = time.Now().UnixMilli()
		if err := s.pollError(fetches); err != nil {
			return err
		}
		if news.revoked {
			s.owner, s.places.first = nil, nil
		}
		s.places.polled(fetches)
		ending := ctx.Err() != nil || news.end != nil
		switch {
		case news.assigned != nil && (ending || news.rebalancing):
			s.owner = nil
			s.events.retry(news.assigned) // A restore must not hold up either.
		case news.assigned != nil:
			if err := s.adopt(ctx, news.assigned); err != nil {
				return err
			}
		case s.owner != nil:
			err := s.process(ctx, fetches)
			stop, stopped := errors.AsType[stopError](err)
			switch {
			case stopped && stop.error != nil:
				news.end = kafka.Fatalf("%w", stop.error) // What came before the record still commits.
			case !stopped && err != nil:
				return err
			}
		}

		s.reading.Store(s.owner != nil)
		if s.resumed && s.places.records > 0 {
			s.resumed = false
			s.dueWithin(resumeDelay)
		}

		ending = ctx.Err() != nil || news.end != nil
		if ending || news.rebalancing || !time.Now().Before(s.due) {
			if err := s.commit(); err != nil {
				return err
			}
		}
		if ending {
			return news.end
		}
		if news.rebalancing && s.backlog.Bytes() > 0 {
			if err := s.dropBacklog(); err != nil {
				return err
			}
		}
		if !s.places.moved() && s.backlog.Bytes() == 0 {
			s.client.AllowRebalance()
		}
	}
}

func (s *session) held() int { return s.stage.Held() + s.out.bytes }

// schedule sets the time of the next commit: the next tick of the period, or,
// for a streaming stage, far off until a record comes.
// Reading gets at least as long as the last commit took, or on a slow cluster
// commits would leave it no time.
func (s *session) schedule(lastCommit time.Duration) {
	now := time.Now()
	switch {
	case s.out.hurried:
		s.due, s.out.hurried = now, false
	case s.period == 0:
		s.due = now.Add(time.Hour)
	case !now.Before(s.due):
		s.due = now.Add(lastCommit).Truncate(s.period).Add(s.period)
	}
}

func (s *session) dueWithin(d time.Duration) {
	if soon := time.Now().Add(d); soon.Before(s.due) {
		s.due = soon
	}
}

// poll waits for records, the next commit, or news of the group.
func (s *session) poll(ctx context.Context) kgo.Fetches {
	if s.backlog.overdue() {
		// Past its deadline a poll returns nothing, not even what came during a slow commit.
		return s.pollFetched()
	}
	deadline, limit := s.due, s.pollSize
	if s.period == 0 {
		deadline, limit = s.backlog.deadline(s.due), piece
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	s.events.interruptWith(cancel)
	return s.client.PollRecords(ctx, limit)
}

func (s *session) pollError(fetches kgo.Fetches) error {
	if err := s.fetcher.Polled(s.client, fetches); err != nil {
		return err
	}
	for _, e := range fetches.Errors() {
		if e.Topic == "" && !kafka.Is(e.Err, context.Canceled, context.DeadlineExceeded) {
			return fmt.Errorf("in group %q: %w", s.svc.Group, e.Err)
		}
	}
	return nil
}

// adopt starts a generation. Records of the poll that brought the news are not
// processed, but fetched again.
func (s *session) adopt(ctx context.Context, a *assignment) error {
	s.owner = nil
	s.places.reset(a.positions)
	s.fetcher.Partitions = len(a.positions)
	s.metrics.lag.Reset()
	if err := s.rewind(); err != nil {
		return err
	}

	s.svc.Health.SetUnready("restoring state")
	restoring, cancel := context.WithCancel(ctx)
	defer cancel()
	s.events.interruptWith(cancel)
	if err := s.stage.Assign(restoring, a.positions); err != nil {
		if restoring.Err() == nil || kafka.IsFatal(err) {
			return err
		}
		s.events.retry(a)
		return nil
	}
	s.clearBacklog()
	s.expectBacklog(restoring)
	s.owner = a
	s.resumed = slices.ContainsFunc(slices.Collect(maps.Values(a.positions)), func(p Position) bool { return p.Ours })
	s.svc.Health.SetReady()
	s.svc.Logger.Info("reading", "topic", s.topics.Input.Name, "partitions", slices.Sorted(maps.Keys(a.positions)), "group", s.svc.Group)
	return nil
}
