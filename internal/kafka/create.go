package kafka

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// replicationFactor is no topic config, but is preferred and refused like one.
const replicationFactor = "replication.factor"

// Plan says how to create a topic.
type Plan struct {
	Partitions int
	// Replicas is the least that is wanted. The brokers' default is used if it is more.
	Replicas int
	// Required configs are those without which the topic loses data.
	Required map[string]string
	// Preferred configs, and Replicas, are each left out if the cluster refuses them.
	Preferred map[string]string
	// Created, if set, is told of the creation, and of what was left out as NAME=VALUE.
	Created func(refused []string)
}

// Ensure describes a topic, first creating it if it is missing. Only then is
// plan called, so existing topics need no right beyond their own use.
func Ensure(ctx context.Context, client *kgo.Client, name string, plan func() (Plan, error)) (Topic, error) {
	topic, err := Describe(ctx, client, name)
	if !errors.Is(err, ErrNoTopic) {
		return topic, err
	}
	p, err := plan()
	if err != nil {
		return Topic{}, err
	}
	err = creation{p, kadm.NewClient(client), name}.run(ctx)
	switch refusal, ok := errors.AsType[*kerr.Error](err); {
	case errors.Is(err, kerr.TopicAlreadyExists): // Services start in any order, and at the same time.
	case ok && !refusal.Retriable:
		return Topic{}, Fatalf("topic %q does not exist and cannot be created (%w): create it with %d partitions and %s=%s, or grant Create on that Topic",
			name, err, p.Partitions, CleanupPolicy, p.Required[CleanupPolicy])
	case err != nil:
		return Topic{}, fmt.Errorf("creating topic %q: %w", name, err)
	}
	// Brokers learn of a new topic a moment after the controller.
	for range 50 {
		topic, err = Describe(ctx, client, name)
		if err == nil || IsFatal(err) || !Pause(ctx, 100*time.Millisecond) {
			break
		}
	}
	return topic, err
}

// creation is the making of one topic.
type creation struct {
	Plan
	admin *kadm.Client
	name  string
}

func (c creation) run(ctx context.Context) error {
	wanted := map[string]string{}
	maps.Copy(wanted, c.Preferred)
	if c.Replicas > 1 {
		// A cluster that does not tell its default gets the number asked for.
		if usual, _ := c.ask(ctx, nil, true); int(usual.ReplicationFactor) < c.Replicas {
			wanted[replicationFactor] = strconv.Itoa(c.Replicas)
		}
	}
	taken := wanted
	_, err := c.ask(ctx, taken, false)
	if refusesSetting(err) {
		if taken, err = c.acceptable(ctx, wanted); err == nil {
			_, err = c.ask(ctx, taken, false)
		}
	}
	if err != nil || c.Created == nil {
		return err
	}
	var refused []string
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		if _, ok := taken[name]; !ok {
			refused = append(refused, name+"="+wanted[name])
		}
	}
	c.Created(refused)
	return nil
}

// acceptable finds by dry runs as many of the wanted settings as the cluster takes.
func (c creation) acceptable(ctx context.Context, wanted map[string]string) (map[string]string, error) {
	names := slices.Sorted(maps.Keys(wanted))
	// A policy may demand some settings as well as forbid others, so first try all but one.
	for _, name := range names {
		others := maps.Clone(wanted)
		delete(others, name)
		if _, err := c.ask(ctx, others, true); !refusesSetting(err) {
			return others, err
		}
	}
	taken := map[string]string{}
	for range 2 { // One may be acceptable only beside a later one.
		for _, name := range names {
			if _, ok := taken[name]; ok {
				continue
			}
			taken[name] = wanted[name]
			if _, err := c.ask(ctx, taken, true); refusesSetting(err) {
				delete(taken, name)
			} else if err != nil {
				return nil, err
			}
		}
	}
	return taken, nil
}

func refusesSetting(err error) bool {
	return Is(err, kerr.PolicyViolation, kerr.InvalidConfig, kerr.InvalidRequest, kerr.InvalidReplicationFactor)
}

// ask requests the topic with the required configs and these settings.
func (c creation) ask(ctx context.Context, settings map[string]string, dryRun bool) (kadm.CreateTopicResponse, error) {
	replicas := -1 // the brokers' default
	configs := map[string]*string{}
	for _, layer := range []map[string]string{settings, c.Required} {
		for name, value := range layer {
			if name == replicationFactor {
				replicas = c.Replicas
			} else {
				configs[name] = &value
			}
		}
	}
	send := c.admin.CreateTopics
	if dryRun {
		send = c.admin.ValidateCreateTopics
	}
	answers, err := send(ctx, int32(c.Partitions), int16(replicas), configs, c.name)
	if err != nil {
		return kadm.CreateTopicResponse{}, err
	}
	return answers[c.name], answers[c.name].Err
}
