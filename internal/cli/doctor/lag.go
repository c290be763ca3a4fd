package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keysplit/keysplit/internal/job/seed"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
)

const lagCheck = "lag"

func (c *checkup) checkLag(ctx context.Context, r role) {
	if _, ok := c.topics[r.input]; !ok {
		return
	}
	// A fatal error here is a missing right, which is reported already.
	if err := errors.Join(c.measureLag(ctx, r), c.checkOpenTransactions(ctx, r)); err != nil && !kafka.IsFatal(err) {
		c.Fail(lagCheck, err)
	}
}

func (c *checkup) measureLag(ctx context.Context, r role) error {
	group, err := kafka.DescribeGroup(ctx, c.client, r.Group)
	if err != nil {
		return err
	}
	// Starts before offsets, or retention could seem to have overtaken a running group.
	starts, errStarts := kafka.Offsets(ctx, c.client, r.input, kafka.LogStart)
	committed, errCommitted := kafka.Committed(ctx, c.client, r.Group, r.input)
	ends, errEnds := kafka.Offsets(ctx, c.client, r.input, kafka.HighWatermark)
	if err := errors.Join(errStarts, errCommitted, errEnds); err != nil {
		return err
	}
	if len(committed) == 0 {
		return c.checkFirstRun(ctx, r)
	}
	var total, most int64
	var worst int32
	for _, partition := range slices.Sorted(maps.Keys(ends)) {
		at := committed[partition].At // A partition with no offset is read from 0.
		if to, _ := claim.Parse(committed[partition].Metadata); r.output != "" && to.Destination.Topic != "" && to.Destination.Topic != r.output {
			c.add(Failure, lagCheck, fmt.Sprintf("group %q has written what it read to %q, so a %s that writes %q will not start", r.Group, to.Destination.Topic, r.name, r.output),
				"give it a KEYSPLIT_GROUP of its own")
			return nil
		}
		if at < starts[partition] || at > ends[partition] {
			c.add(Failure, lagCheck, fmt.Sprintf("group %q is at offset %d of %q partition %d, which holds %d to %d: records were deleted before they were read, or the log was replaced",
				r.Group, at, r.input, partition, starts[partition], ends[partition]), "choose where to resume with kafka-consumer-groups --reset-offsets")
			return nil
		}
		lag := ends[partition] - at
		if total += lag; lag > most {
			most, worst = lag, partition
		}
	}
	message := fmt.Sprintf("group %q has %s and is %s behind on %q", r.Group, count(len(group.Members), "member"), count(total, "offset"), r.input)
	if total > 0 {
		message += fmt.Sprintf(", %d of them on partition %d", most, worst)
	}
	if total > 0 && !group.Active {
		c.add(Warning, lagCheck, message, "start the "+r.name+" before retention deletes what it has not read")
	} else {
		c.add(OK, lagCheck, message, "")
	}
	return nil
}

// checkFirstRun finds what would stop a service whose group has no offsets.
func (c *checkup) checkFirstRun(ctx context.Context, r role) error {
	if output, exists := c.topics[r.output]; exists && !strings.HasPrefix(strings.ToLower(c.Start), "again:") {
		written, err := kafka.Written(ctx, c.client, r.output)
		if err != nil {
			return err
		}
		if written && r.name == "worker" {
			seeded, err := seed.Only(ctx, c.client, output)
			if err != nil && !kafka.IsFatal(err) { // A worker that may not read the topic refuses to start.
				return err
			}
			written = !seeded
		}
		if written && r.name == "worker" && len(c.Services) > 1 { // Other consumers may write the results, and no worker run.
			c.add(OK, lagCheck, fmt.Sprintf("group %q has no offsets, so %q is written by other consumers; if a worker should run, check it with keysplit doctor worker", r.Group, r.output), "")
			return nil
		}
		if written {
			c.add(Failure, lagCheck, fmt.Sprintf("%q has been written before but group %q has no offsets, so the %s could take records twice and will not start", r.output, r.Group, r.name),
				"if a first run is meant, set KEYSPLIT_START=again:earliest, again:latest or again:group:NAME for one start")
			return nil
		}
	}
	c.add(OK, lagCheck, fmt.Sprintf("group %q has committed nothing yet", r.Group), "")
	return nil
}
