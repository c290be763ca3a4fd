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
	"github.com/keysplit/keysplit/internal/loop/claim"
	"github.com/keysplit/keysplit/internal/loop/produce"
	"github.com/keysplit/keysplit/internal/service"
)

const (
	// stopTimeout is how long the last commit may take.
	stopTimeout = 10 * time.Second
	// resumeDelay is how long the first records after a takeover wait for their
	// commit. Output has paused already, so it does not also wait out a period.
	resumeDelay = 250 * time.Millisecond
)

// session is the life of one Kafka client.
type session struct {
	*Loop
	pace      pace
	guarantee guarantee

	topics      Topics
	dead        kafka.Topic // zero if none is used
	destination claim.Destination
	unstarted   bool // whether the group had members but no offsets

	// life outlasts the service's context, for the last commit, but not by much.
	life    context.Context
	client  *kgo.Client
	group   *kafka.Coordinator
	fetcher kafka.Fetcher
	events  events
	writing produce.Config
	out     *Output
	watcher watcher

	owner   *assignment // nil between generations
	reading atomic.Bool // whether there is an owner, for the watcher
	resumed bool        // from earlier commits, with no record read since
	places  places
	due     time.Time // of the next commit
	polled  int64     // when the last poll returned
}

// session runs one session to its end. It returns nil only after a clean stop.
func (l *Loop) session(ctx context.Context) error {
	s := &session{Loop: l}
	if l.cfg.Promise != "" {
		s.places.promise = claim.Digest(l.cfg.Promise)
	}
	l.svc.Health.Expect(l.patience) // Until it has its partitions, it cannot tell that it has no work.
	if err := s.prepare(ctx); err != nil {
		l.unreachable(ctx, err)
		return err
	}
	l.svc.Waits.Clear(service.ForBrokers)
	var kill context.CancelFunc
	s.life, kill = context.WithCancel(context.WithoutCancel(ctx))
	defer kill()
	defer context.AfterFunc(ctx, func() {
		kafka.Pause(s.life, stopTimeout)
		kill()
	})()
	if err := s.connect(); err != nil {
		return err
	}
	defer s.close(kill)

	var watcher sync.WaitGroup
	defer watcher.Wait()
	watching, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	watcher.Go(func() { s.watch(watching) })

	if err := s.choose(ctx); err != nil {
		return err
	}
	return s.run(ctx)
}

// prepare finds the topics, and sees that the group has somewhere to start.
func (s *session) prepare(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	// A topic that has gone must be noticed before Prepare creates it again.
	for name := range s.ids {
		if _, err := s.lookup(ctx, name); err != nil {
			return err
		}
	}
	if s.topics, err = s.stage.Prepare(ctx); err != nil {
		return err
	}
	s.input = s.topics.Input.Name
	for _, topic := range s.topics.all() {
		s.ids[topic.Name] = topic.ID
	}
	if outputs := s.topics.Outputs; len(outputs) == 1 {
		s.destination = claim.DestinationOf(outputs[0].Name, outputs[0].ID)
	}
	if err := s.start(ctx); err != nil {
		return err
	}
	if s.svc.OnError != "stop" {
		s.dead, err = s.svc.Dead(ctx, s.topics.Input)
	}
	return err
}

// choose gives the session its pace and its guarantee.
func (s *session) choose(ctx context.Context) (err error) {
	s.pace, s.guarantee = &streaming{s: s}, atLeastOnce{s}
	if s.cfg.Period > 0 {
		s.pace, s.guarantee = &periodic{s: s, period: s.cfg.Period, pollSize: 1}, checkedFirst{atLeastOnce{s}}
	}
	if s.svc.ExactlyOnce() {
		transactional, err := newExactlyOnce(ctx, s)
		if err != nil {
			return err
		}
		s.guarantee, s.writing.Transactor = transactional, transactional.transactor
	}
	s.out = &Output{session: s, writer: produce.New(s.writing), origin: produce.NoOrigin}
	return nil
}

func (s *session) run(ctx context.Context) error {
	s.schedule(0)
	for {
		fetches := s.pace.poll(ctx) // The group cannot move again until AllowRebalance.
		news := s.events.take()
		s.polled = time.Now().UnixMilli()
		if err := s.pollError(fetches); err != nil {
			return err
		}
		if news.revoked {
			s.owner = nil
		}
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
			err := s.pace.process(ctx, fetches, ending || news.rebalancing)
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
			s.release()
			return news.end
		}
		if news.rebalancing {
			s.pace.yield()
		}
		if !s.places.moved() && !s.pace.holding() {
			s.client.AllowRebalance()
		}
	}
}

// adopt starts a generation. The client fetches nothing until it has.
func (s *session) adopt(ctx context.Context, a *assignment) error {
	s.owner = nil
	s.admission = admission{}
	s.fetcher.Partitions = len(a.partitions)
	s.metrics.forgetLag()
	s.places.reset(nil)

	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	s.events.interruptWith(cancel)
	s.svc.Health.SetUnready("taking over partitions")
	owned, err := s.takeOver(waiting, a)
	if err == nil {
		s.places.reset(owned)
		s.svc.Health.SetUnready("restoring state")
		err = s.stage.Assign(waiting, s.places.positions())
	}
	if err != nil {
		if _, wrote := errors.AsType[halfDoneError](err); wrote || waiting.Err() == nil || kafka.IsFatal(err) {
			return err
		}
		s.events.retry(a)
		return nil
	}
	s.pace.reset(waiting)
	s.owner = a
	a.starts <- s.places.resume()
	s.resumed = slices.ContainsFunc(slices.Collect(maps.Values(owned)), func(p place) bool { return p.ours })
	s.svc.Health.SetReady()
	s.svc.Logger.Info("reading", "topic", s.input, "partitions", a.partitions, "group", s.svc.Group)
	return nil
}

// commit flushes the stage and commits its output with the offsets read.
func (s *session) commit() error {
	var took time.Duration
	defer func() { s.schedule(took) }()
	if s.owner == nil {
		return nil
	}
	began := time.Now()
	s.out.hurried, s.out.origin = false, produce.NoOrigin
	defer s.out.Note(nil)
	if err := s.stage.Flush(s.out); err != nil {
		return kafka.Fatalf("%w", err)
	}
	s.out.release()
	if !s.out.open && !s.places.moved() {
		s.stage.Committed(s.out)
		return nil
	}
	if err := s.out.wait(); err != nil {
		return err
	}
	if err := s.guarantee.commit(s.out.ctx); err != nil {
		return fmt.Errorf("committing: %w", err)
	}

	took = time.Since(began)
	s.metrics.committed(s.places.records, s.out, took)
	s.deadShare.committed(s.svc, time.Now(), s.places.records, s.out.deadLetters)
	throttle := s.out.writer.ThrottledUntil()
	s.budget = s.budget.after(s.held(), max(time.Since(s.out.opened), throttle.Sub(s.out.opened)), throttle.After(s.out.opened))
	s.out.end()
	s.places.commit()
	s.stage.Committed(s.out)
	s.failures = 0
	s.svc.Waits.Clear(service.ForCommit)
	s.svc.Health.Progress()
	return s.guarantee.committed()
}

func (s *session) held() int { return s.stage.Held() + s.out.bytes }

// schedule sets the time of the next commit.
func (s *session) schedule(lastCommit time.Duration) {
	if s.out.hurried {
		s.due, s.out.hurried = time.Now(), false
	} else {
		s.due = s.pace.next(time.Now(), s.due, lastCommit)
	}
}

func (s *session) dueWithin(d time.Duration) {
	if soon := time.Now().Add(d); soon.Before(s.due) {
		s.due = soon
	}
}
