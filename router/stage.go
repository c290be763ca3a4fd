package router

import (
	"context"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/job/header"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/service"
)

// stage implements [loop.Stage].
type stage struct {
	svc    *service.Service
	cfg    Config
	pinned pins
	routes *route.Engine
	steers bool // whether the strategy looks at load
	load   *load
	order  *orderer // or nil

	source  kafka.Topic
	split   kafka.Topic
	gate    gate
	stamper stamper
	others  others
	ledger  ledger

	monitor  *monitor
	reporter *reporter
	shares   []float64 // from the followed group
	bytes    bool      // whether load is counted in bytes
}

func (s *stage) Prepare(ctx context.Context) (loop.Topics, error) {
	source, err := s.svc.Source(ctx)
	if err != nil {
		return loop.Topics{}, err
	}
	if source.Compacted() && s.source.Partitions == 0 {
		s.svc.Logger.Warn("the source topic is compacted, which splitting rarely suits: there a key's latest value is what counts, "+
			"and once its records are on two partitions no consumer can tell which is latest, or see all its tombstones. "+
			"Go on only if consumers aggregate the records; see KEYSPLIT_PINNED_KEYS and KEYSPLIT_TOMBSTONES", "topic", source.Name)
	}
	if s.split, err = s.svc.Split(ctx); err != nil {
		return loop.Topics{}, err
	}
	if err := service.CheckSpread(s.split.Name, s.split.Partitions, s.svc.Partitions); err != nil && len(s.ledger.partitions) != s.split.Partitions {
		s.svc.Logger.Warn(err.Error())
	}
	s.reporter.show(source.Partitions, s.split.Partitions)
	s.source = source
	s.routes.Resize(s.split.Partitions)
	s.routes.Steer(s.shares)
	if len(s.ledger.partitions) != s.split.Partitions {
		s.ledger = ledger{partitions: make([]account, s.split.Partitions)}
	}
	s.load.resize(source.Partitions, s.split.Partitions)
	s.gate = newGate(s.split, s.svc.Logger)
	s.stamper = newStamper(s.split.Partitions, s.cfg.OriginHeader)
	topics := loop.Topics{Input: source, Outputs: []kafka.Topic{s.split}}
	if s.order != nil {
		s.order.topic, err = s.svc.Order(ctx, s.split)
		topics.State = []kafka.Topic{s.order.topic}
	}
	return topics, err
}

func (s *stage) Assign(ctx context.Context, owned map[int32]loop.Position) error {
	s.load.drop()
	s.others = others{exist: len(owned) < s.source.Partitions, owned: maps.Clone(owned), routed: s.others.routed, tallies: newTallies(owned, s.split.Partitions)}
	if len(owned) > 0 {
		s.others.routers = float64(s.source.Partitions-len(owned)) / float64(len(owned))
	}
	if s.source.Partitions == s.split.Partitions && (s.order == nil || !s.order.spec.ByKey()) { // A whole key does not send half its backlog home.
		s.others.homes = s.source.Partitions
	}
	s.routes.Expect(nil)
	if s.others.exist {
		s.observe(ctx, func(string) []byte { return nil }) // This marks where counting starts.
	}
	if s.order != nil {
		return s.restoreOrder(ctx, owned)
	}
	return nil
}

func (s *stage) Process(ctx context.Context, r *kgo.Record, out *loop.Output) error {
	if err := s.gate.check(r); err != nil {
		return loop.Reject(err)
	}
	if s.order != nil {
		if err := s.order.readField(ctx, r); err != nil {
			return err
		}
	}
	if s.others.exist && s.others.count(r) {
		out.Hurry()
	}
	if s.bytes {
		s.routes.Weigh(size(r))
	}
	var partition int32
	pinned := s.pinned.has(r.Key)
	switch {
	case s.order != nil:
		partition = s.order.route(r, pinned)
	case pinned:
		partition = s.routes.RouteHome(r.Key)
	default:
		partition = s.routes.Route(r.Key)
	}
	if r.Value == nil && r.Key != nil && !pinned && s.cfg.Tombstones == "broadcast" {
		s.broadcast(r, partition, out)
	}
	s.load.count(r.Partition, partition)
	s.write(r, partition, out)
	return nil
}

// size is the bytes of a record that its consumer sees.
func size(r *kgo.Record) int {
	n := len(r.Key) + len(r.Value)
	for _, h := range r.Headers {
		n += len(h.Key) + len(h.Value)
	}
	return n
}

func (s *stage) write(r *kgo.Record, partition int32, out *loop.Output) {
	r.Headers = s.stamper.stamp(r, partition)
	r.Topic, r.Partition = s.split.Name, partition
	out.Write(r)
}

// broadcast copies a tombstone to its key's partitions other than the chosen one.
func (s *stage) broadcast(r *kgo.Record, chosen int32, out *loop.Output) {
	headers := append(slices.Clip(r.Headers), header.Text(keysplit.HeaderCopy, "true"))
	for _, partition := range s.routes.Candidates(nil, r.Key) {
		if partition != chosen {
			s.write(&kgo.Record{Key: r.Key, Headers: headers, Timestamp: r.Timestamp, Partition: r.Partition, Offset: r.Offset}, partition, out)
		}
	}
}

func (*stage) Held() int { return 0 }

func (s *stage) Flush(out *loop.Output) error {
	if s.order != nil {
		s.order.flush(out)
	}
	if s.others.exist {
		out.Note(s.others.tallies.write(s.load.split.pending))
	}
	return nil
}

func (s *stage) Committed(out *loop.Output) {
	if s.order != nil {
		s.order.committed(out)
	}
	s.ledger.commit(s.load.split.pending, s.svc.ExactlyOnce())
	s.brief()
	s.load.publish()
	s.gate.forgetTime()
	if s.others.exist && s.others.due() {
		s.observe(context.Background(), out.NoteIn)
	}
	if shares := s.monitor.shares.Swap(nil); shares != nil {
		s.shares = *shares
		s.routes.Steer(s.shares)
	}
}
