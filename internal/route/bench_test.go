package route

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/route/units"
)

// BenchmarkRoute compares one decision on a 16-byte key with franz-go's default
// partitioner. The keys are skewed, and too many for the branch predictor to learn.
func BenchmarkRoute(b *testing.B) {
	const count = 1 << 14
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.05, 1, 1e6)
	keys, mixed := make([][]byte, count), make([][]byte, count)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "key-%012d", zipf.Uint64())
		if i%2 == 0 {
			mixed[i] = keys[i]
		}
	}
	for _, partitions := range []int{8, 64, 1000} {
		b.Run(fmt.Sprintf("franz-go/%d", partitions), func(b *testing.B) {
			client, err := kgo.NewClient() // never connects; only holds the default
			if err != nil {
				b.Fatal(err)
			}
			defer client.Close()
			topic := client.OptValue(kgo.RecordPartitioner).(kgo.Partitioner).ForTopic("t").(kgo.TopicBackupPartitioner)
			record := new(kgo.Record)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				record.Key = keys[i%count]
				topic.PartitionByBackup(record, partitions, nil)
			}
		})
		for _, c := range []struct {
			name     string
			strategy Strategy
			keys     [][]byte
		}{
			{"pkg", PKG, keys},
			{"adaptive", Adaptive, keys},
			{"hash", Hash, keys},
			{"null", PKG, make([][]byte, count)},
			{"half-null", PKG, mixed},
		} {
			b.Run(fmt.Sprintf("%s/%d", c.name, partitions), func(b *testing.B) {
				p, err := New(Config{Strategy: c.strategy}, partitions)
				if err != nil {
					b.Fatal(err)
				}
				for i := range 1 << 18 { // Past the start, when most records are sampled.
					p.Route(c.keys[i%count])
				}
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					p.Route(c.keys[i%count])
				}
			})
		}
	}
}

// BenchmarkOrdered routes records that are nearly all of new units, with
// consumers that lag by half a million. It includes storing and tidying the table.
func BenchmarkOrdered(b *testing.B) {
	const partitions, perCommit, lag = 16, 50_000, 10
	e, _ := New(Config{Strategy: Adaptive}, partitions)
	table := units.NewTable("", units.Limit)
	routes, rng := NewOrdered(e, table, false), rand.New(rand.NewPCG(1, 1))
	key, field := make([]byte, 16), make([]byte, 8)
	for i := int64(1); b.Loop(); i++ {
		binary.LittleEndian.PutUint32(key, rng.Uint32N(1+rng.Uint32N(1<<16)))
		binary.LittleEndian.PutUint32(field, rng.Uint32N(5000))
		routes.Route(int32(key[0]%partitions), key, field, false)
		if i%perCommit == 0 {
			table.Flush(1<<20, func(_, _ []byte) {})
			table.Committed(func(int32) int64 { return i })
			for p := range int32(partitions) {
				table.Consumed(p, i-lag*perCommit)
			}
			if i%(lag*perCommit) == 0 {
				table.Tidy()
			}
		}
	}
}
