package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

// tear shows a fault of Kafka's own, with a plain client. A transaction's coordinator
// crashes with a commit that no follower has. If it restarts before it is fenced,
// it acts on that commit, while its successor aborts the transaction.
func tear(ctx context.Context, r *rig, rounds int, out io.Writer) error {
	fmt.Fprintln(out, "| the coordinator restarts | how one transaction ends on each of its partitions |\n|---|---|")
	for round := range rounds {
		for i, restart := range []struct {
			name string
			do   func(ctx context.Context, broker int) error
		}{{"at once", r.restartAtOnce}, {"once it is fenced", r.restartFenced}} {
			topic := fmt.Sprintf("tear-%d-%d", round, i)
			r.logf("%s: the coordinator restarts %s", topic, restart.name)
			coordinator, err := r.crashCoordinator(ctx, topic)
			if err != nil {
				return err
			}
			if err := restart.do(ctx, coordinator); err != nil {
				return err
			}
			ends, err := r.firstMarkers(ctx, topic)
			if err != nil {
				return err
			}
			fmt.Fprintf(out, "| %s | %s |\n", restart.name, strings.Join(ends, ", "))
		}
	}
	return nil
}

// crashCoordinator writes a record to each partition of a new topic, and kills
// the transaction's coordinator when it alone has the commit.
func (r *rig) crashCoordinator(ctx context.Context, topic string) (coordinator int, err error) {
	if _, err := r.admin.CreateTopic(ctx, brokers, brokers, nil, topic); err != nil {
		return 0, err
	}
	client, err := r.client(kgo.TransactionalID(topic), kgo.TransactionTimeout(failover), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	if err != nil {
		return 0, err
	}
	defer client.Close()
	err = client.BeginTransaction()
	for partition := range int32(brokers) {
		err = errors.Join(err, client.ProduceSync(ctx, &kgo.Record{Topic: topic, Partition: partition}).FirstErr())
	}
	found := r.admin.FindTxnCoordinators(ctx, topic)[topic]
	if err = errors.Join(err, found.Err); err != nil {
		return 0, err
	}
	coordinator = int(found.NodeID)
	followers := func(signal syscall.Signal) error {
		return errors.Join(r.cluster.Signal((coordinator+1)%brokers, signal), r.cluster.Signal((coordinator+2)%brokers, signal))
	}
	err = followers(syscall.SIGSTOP)
	sleep(ctx, 650*time.Millisecond) // Their waiting fetches expire after 500.
	committing, cancel := context.WithTimeout(ctx, 150*time.Millisecond)
	defer cancel()
	if client.EndTransaction(committing, kgo.TryCommit) == nil {
		err = errors.Join(err, errors.New("the commit was acknowledged without its followers"))
	}
	r.cluster.Kill(coordinator)
	return coordinator, errors.Join(err, followers(syscall.SIGCONT))
}

// restartAtOnce also stalls the broker when it has marked the other brokers'
// partitions. Otherwise it usually marks its own too, just before it is deposed.
func (r *rig) restartAtOnce(ctx context.Context, broker int) error {
	// A coordinator logs this when it sends markers before its own listener is open.
	sign := fmt.Sprintf("[TransactionCoordinator id=%[1]d] Connection to node %[1]d ", broker)
	before := r.cluster.Log(broker)
	before = before[max(0, len(before)-500):]
	var restart errgroup.Group
	restart.Go(func() error { return r.restart(ctx, broker) })
	for end := time.Now().Add(15 * time.Second); time.Now().Before(end) && sleep(ctx, 20*time.Millisecond); {
		log := r.cluster.Log(broker)
		if _, since, ok := strings.Cut(log, before); ok {
			log = since
		}
		if strings.Contains(log, sign) {
			sleep(ctx, 300*time.Millisecond)
			err := r.cluster.Signal(broker, syscall.SIGSTOP)
			sleep(ctx, failover)
			return errors.Join(err, r.cluster.Signal(broker, syscall.SIGCONT), restart.Wait())
		}
	}
	return restart.Wait()
}

// firstMarkers returns what ended the first transaction on each partition.
func (r *rig) firstMarkers(ctx context.Context, topic string) ([]string, error) {
	client, err := r.client(kgo.ConsumeTopics(topic), kgo.KeepControlRecords())
	if err != nil {
		return nil, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	ends := make([]string, brokers)
	for left := brokers; left > 0 && ctx.Err() == nil; {
		client.PollFetches(ctx).EachRecord(func(marker *kgo.Record) {
			if marker.Attrs.IsControl() && ends[marker.Partition] == "" {
				ends[marker.Partition] = []string{"aborted", "committed"}[marker.Key[3]] // The key is version:int16 type:int16.
				left--
			}
		})
	}
	return ends, ctx.Err()
}
