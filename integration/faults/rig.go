package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/integration/faults/internal/proxy"
	"github.com/keysplit/keysplit/internal/testbed/kafka"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

const brokers = 3

// patience bounds every wait for something that must happen. Only a failing run waits this long.
const patience = 3 * time.Minute

// quickAborts has brokers look for timed-out transactions more often than every
// 10 s, which leaves more of a run for progress.
var quickAborts = map[string]string{"transaction.abort.timed.out.transaction.cleanup.interval.ms": "2000"}

// rig is a cluster, the keysplit binary, and a proxy for each pipeline. The
// load and the checker go straight to the brokers.
type rig struct {
	cluster *kafka.Cluster
	direct  *kgo.Client
	admin   *kadm.Client
	binary  string
	proxies []*proxy.Proxy
	dir     string // of the binary and the logs
	logf    func(format string, args ...any)
}

// startRig adds the brokers and their listeners to cfg.
func startRig(ctx context.Context, dir string, pipelines int, cfg kafka.Config, logf func(string, ...any)) (_ *rig, err error) {
	r := &rig{dir: dir, logf: logf}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.close())
		}
	}()
	if r.binary, err = proc.Build(ctx, dir); err != nil {
		return nil, err
	}
	listener := func(i int) string { return fmt.Sprintf("PROXIED%d", i) }
	cfg.Brokers, cfg.Listeners, cfg.Advertised = brokers, map[string]string{}, map[string][]string{}
	for i := range pipelines {
		p, err := proxy.Listen(ctx, brokers)
		if err != nil {
			return nil, err
		}
		r.proxies = append(r.proxies, p)
		cfg.Listeners[listener(i)], cfg.Advertised[listener(i)] = "PLAINTEXT", p.Addrs()
	}
	logf("starting %d brokers of Apache Kafka %s", brokers, kafka.Version)
	if r.cluster, err = kafka.Start(ctx, cfg); err != nil {
		return nil, err
	}
	for i, p := range r.proxies {
		p.Serve(r.cluster.Listener(listener(i)))
	}
	client, err := r.client()
	if err != nil {
		return nil, err
	}
	r.direct, r.admin = client, kadm.NewClient(client)
	return r, nil
}

func (r *rig) client(opts ...kgo.Opt) (*kgo.Client, error) {
	return kgo.NewClient(append(opts, kgo.SeedBrokers(r.cluster.Brokers()...), kgo.MetadataMinAge(250*time.Millisecond))...)
}

// close stops the brokers, and leaves the end of their logs beside the services'.
func (r *rig) close() (err error) {
	for _, p := range r.proxies {
		p.Close()
	}
	if r.admin != nil {
		r.admin.Close()
	}
	if r.cluster == nil {
		return nil
	}
	for id := range brokers {
		err = errors.Join(err, os.WriteFile(fmt.Sprintf("%s/broker-%d.log", r.dir, id), []byte(r.cluster.Log(id)), 0o600))
	}
	return errors.Join(err, r.cluster.Close())
}

// inSync returns nil if every partition of the cluster has all its replicas.
func (r *rig) inSync(ctx context.Context) error {
	topics, err := r.admin.ListTopicsWithInternal(ctx)
	topics.EachPartition(func(p kadm.PartitionDetail) {
		if len(p.ISR) < brokers {
			err = fmt.Errorf("partition %d of %s has replicas %v in sync", p.Partition, p.Topic, p.ISR)
		}
	})
	return err
}

// restart starts a killed broker again, and waits until it has caught up.
func (r *rig) restart(ctx context.Context, broker int) error {
	if err := r.cluster.Restart(ctx, broker); err != nil {
		return err
	}
	return await(ctx, "the restarted broker to catch up", r.inSync)
}

// restartFenced first waits until the cluster has given the broker up.
func (r *rig) restartFenced(ctx context.Context, broker int) error {
	client, err := r.client()
	if err != nil {
		return err
	}
	defer client.Close()
	err = await(ctx, "the dead broker to be fenced", func(ctx context.Context) error {
		req := kmsg.NewPtrMetadataRequest()
		req.Topics = []kmsg.MetadataRequestTopic{} // None; nil is all.
		resp, err := req.RequestWith(ctx, client)
		if err == nil && len(resp.Brokers) == brokers {
			return errors.New("it is still listed")
		}
		return err
	})
	if err != nil {
		return err
	}
	return r.restart(ctx, broker)
}

// await calls check until it returns nil.
func await(ctx context.Context, what string, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var last error
	for wait := 10 * time.Millisecond; ; wait = min(2*wait, 500*time.Millisecond) {
		err := check(ctx)
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !sleep(ctx, wait) {
			return fmt.Errorf("waiting for %s: %w: %w", what, last, context.Cause(ctx))
		}
	}
}

// sleep waits for d, and reports whether ctx is still live.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
