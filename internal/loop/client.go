package loop

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/plugin/kprom"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/produce"
)

var codecs = map[string]kgo.CompressionCodec{
	"none":   kgo.NoCompression(),
	"snappy": kgo.SnappyCompression(),
	"lz4":    kgo.Lz4Compression(),
	"zstd":   kgo.ZstdCompression(),
	"gzip":   kgo.GzipCompression(),
}

// connect makes the session's client, which lasts no longer than life.
func (s *session) connect(life context.Context, dead kafka.Topic, transactions kafka.Transactions) error {
	opts, err := kafka.Options(s.svc.Config)
	if err != nil {
		return kafka.Fatalf("%w", err)
	}
	compressor, err := kgo.DefaultCompressor(codecs[s.svc.Compression])
	if err != nil {
		return kafka.Fatalf("%w", err)
	}
	opts = append(opts, s.fetcher.Options()...)
	opts = append(opts, s.groupCallbacks()...)
	opts = append(opts,
		kgo.WithContext(life),
		// The cluster has answered before, so a hang-up is a dead broker behind a
		// load balancer, not a missing TLS or SASL setting.
		kgo.AlwaysRetryEOF(),
		kgo.ClientID(s.svc.ClientID),
		kgo.WithHooks(kprom.NewMetrics("keysplit_kafka", kprom.Registerer(s.svc.Runtime))),

		kgo.ConsumerGroup(s.svc.Group),
		kgo.ConsumeTopics(s.topics.Input.Name),
		kgo.Balancers(kgo.StickyBalancer()), // Eager, yet partitions and their state stay put.
		kgo.DisableAutoCommit(),
		kgo.FetchMaxWait(fetchWait),
		kgo.SessionTimeout(s.svc.Failover),
		kgo.HeartbeatInterval(min(s.svc.Failover/4, 500*time.Millisecond)), // Heartbeats also bring word of a rebalance.
		kgo.RebalanceTimeout(4*s.svc.Failover),

		kgo.RequiredAcks(kgo.AllISRAcks()), // As the writer asks for.
	)
	if s.svc.ExactlyOnce() {
		// A dead instance's open transaction hides everyone's later output
		// until it times out.
		opts = append(opts, kgo.TransactionalID(s.svc.TransactionalID), kgo.TransactionTimeout(s.svc.Failover))
		if s.txn, err = kgo.NewGroupTransactSession(opts...); err == nil {
			s.client = s.txn.Client()
		}
	} else {
		s.client, err = kgo.NewClient(opts...)
	}
	if err != nil {
		return kafka.Fatalf("configuring the Kafka client: %w", err)
	}

	cfg := produce.Config{Client: s.client, Compressor: compressor, Transactions: transactions}
	for _, topic := range s.topics.Outputs {
		cfg.Topics = append(cfg.Topics, produce.Topic{Topic: topic})
	}
	if dead.Name != "" {
		cfg.Topics = append(cfg.Topics, produce.Topic{Topic: dead, Oversize: true})
	}
	s.out = &Output{session: s, life: life, writer: produce.New(cfg), dead: dead.Name}
	return nil
}

// transactions returns the version of them that the session is to use.
func (s *session) transactions(ctx context.Context) (kafka.Transactions, error) {
	if !s.svc.ExactlyOnce() {
		return kafka.NoTransactions, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 4*s.svc.Failover)
	defer cancel()
	versions, err := kmsg.NewPtrApiVersionsRequest().RequestWith(ctx, s.svc.Admin)
	if err != nil {
		return 0, fmt.Errorf("asking what the cluster supports: %w", err)
	}
	if transactions := kafka.TransactionsOf(s.svc.Admin, versions); transactions != kafka.NoTransactions {
		return transactions, nil
	}
	return 0, kerr.UnsupportedVersion
}

// fence takes the transactional id, which aborts whatever an earlier session or
// process left open under it.
func (s *session) fence(ctx context.Context) error {
	if s.txn == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 4*s.svc.Failover)
	defer cancel()
	if _, _, err := s.client.ProducerID(ctx); err != nil {
		return fmt.Errorf("taking transactional id %q: %w", s.svc.TransactionalID, err)
	}
	return nil
}

// close aborts what is open and leaves the group, so that others need not wait
// for a timeout, but does not hang on a cluster that is down.
func (s *session) close(life context.Context, kill context.CancelFunc) {
	defer time.AfterFunc(3*time.Second, kill).Stop()
	if s.out.open {
		s.metrics.aborts.Inc()
		s.budget = max(minHeld, s.budget/2)
		s.out.end()
		s.out.writer.Abort(life)
	}
	s.client.CloseAllowingRebalance()
}

// explain turns the cluster's refusals into fatal errors that name the fix.
func (l *Loop) explain(err error) error {
	svc := l.svc
	switch {
	case err == nil || kafka.IsFatal(err):
		return err
	case errors.Is(err, kerr.GroupAuthorizationFailed):
		return kafka.Fatalf("not allowed to use group %q: grant Read on that Group", svc.Group)
	case errors.Is(err, kerr.TransactionalIDAuthorizationFailed):
		return kafka.Fatalf("not allowed to use transactional id %q: grant Write on that TransactionalId, or on the prefix %q", svc.TransactionalID, svc.Group)
	case errors.Is(err, kerr.TopicAuthorizationFailed): // Of a commit: refused fetches and writes are fatal already.
		return kafka.Fatalf("not allowed to read topic %q: grant Read on that Topic", l.input)
	case errors.Is(err, kerr.ClusterAuthorizationFailed):
		return kafka.Fatalf("%w: grant Read on the topics that the %s reads and Write on those it writes", err, svc.Name)
	case kafka.Is(err, kerr.InvalidSessionTimeout, kerr.InvalidTransactionTimeout):
		return kafka.Fatalf("the cluster refuses KEYSPLIT_FAILOVER=%v (%w): choose between its group.min.session.timeout.ms and transaction.max.timeout.ms", svc.Failover, err)
	case errors.Is(err, kerr.InconsistentGroupProtocol):
		return kafka.Fatalf("group %q belongs to other consumers: give the %s its own with KEYSPLIT_GROUP", svc.Group, svc.Name)
	case svc.ExactlyOnce() && kafka.Is(err, kerr.UnsupportedVersion, kerr.UnsupportedForMessageFormat):
		return kafka.Fatalf("exactly once needs the transactions of Kafka 2.5 or later, which this cluster lacks (%w): if repeats after a crash are acceptable, set KEYSPLIT_GUARANTEE=at-least-once", err)
	case kafka.Is(err, kerr.ProducerFenced, kerr.InvalidProducerEpoch):
		return fmt.Errorf("%w; a transaction outlasted KEYSPLIT_FAILOVER, or another instance has the same KEYSPLIT_TRANSACTIONAL_ID", err)
	}
	return err
}
