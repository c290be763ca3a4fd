package route

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestCandidatesNeverChange(t *testing.T) {
	golden, err := os.ReadFile("testdata/golden.tsv")
	if err != nil {
		t.Fatal(err)
	}
	checked := 0
	for line := range strings.Lines(string(golden)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		fields := strings.Split(strings.TrimSpace(line), "\t")
		key, err := hex.AppendDecode([]byte{}, []byte(fields[0][2:]))
		if err != nil {
			t.Fatal(err)
		}
		partitions, err := strconv.Atoi(fields[1])
		if err != nil {
			t.Fatal(err)
		}
		got := fmt.Sprint(mustNew(t, Config{Choices: 8}, partitions).Candidates(nil, key))
		if want := "[" + fields[2] + "]"; got != want {
			t.Errorf("key %q on %d partitions has candidates %s, want %s", key, partitions, got, want)
		}
		checked++
	}
	if checked < 100 {
		t.Errorf("only %d golden vectors were read", checked)
	}
}

func TestCandidatesAreAPermutationThatStartsAtKafkasPartition(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	kafka := kgo.StickyKeyPartitioner(nil).ForTopic("t")
	for partitions := 1; partitions <= 130; partitions++ {
		all, two := mustNew(t, Config{Choices: 1000}, partitions), mustNew(t, Config{}, partitions)
		for length := range 40 {
			key := make([]byte, length)
			for i := range key {
				key[i] = byte(rng.Uint32())
			}
			got := all.Candidates(nil, key)
			if want := kafka.Partition(&kgo.Record{Key: key}, partitions); int(got[0]) != want {
				t.Fatalf("key %x on %d partitions starts at %d, want %d", key, partitions, got[0], want)
			}
			if first := two.Candidates(nil, key); !slices.Equal(first, got[:min(2, partitions)]) {
				t.Fatalf("two choices %v are not the start of %v", first, got)
			}
			if partitions > 1 {
				w, i := all.ring.after(got[0], key), rng.IntN(partitions)
				if direct := all.ring.candidate(got[0], w.at, all.ring.stride(w), uint32(i)); direct != got[i] {
					t.Fatalf("candidate %d of %v is %d when reached directly", i, got, direct)
				}
			}
			slices.Sort(got)
			if len(slices.Compact(got)) != partitions || got[0] != 0 || int(got[partitions-1]) != partitions-1 {
				t.Fatalf("key %x reaches %v, want all %d partitions", key, got, partitions)
			}
		}
	}
}

// A small murmur3 seed biases the keys whose length equals it.
func TestEveryPairOfCandidatesIsEquallyLikelyAtEveryKeyLength(t *testing.T) {
	const partitions, perPair = 5, 500
	p := mustNew(t, Config{}, partitions)
	rng := rand.New(rand.NewPCG(2, 2))
	for length := 2; length <= 17; length++ {
		pairs := map[[2]int32]int{}
		key := make([]byte, length)
		for range partitions * (partitions - 1) * perPair {
			for i := range key {
				key[i] = byte(rng.Uint32())
			}
			pairs[[2]int32(p.Candidates(nil, key))]++
		}
		for pair, n := range pairs {
			if n < perPair*0.8 || n > perPair*1.2 {
				t.Errorf("%d keys of length %d have candidates %v, want about %d", n, length, pair, perPair)
			}
		}
	}
}

func TestAHomeIsTheRemainderAtEveryPartitionCount(t *testing.T) {
	for n := 1; n <= maxPartitions; n += 1 + n/3 {
		r := newRing(n)
		for _, hash := range []uint32{0, 1, uint32(n) - 1, uint32(n), 0x7ffffffe, 0x7fffffff, 0x80000000, 0xffffffff, uint32(n) * 2654435761} {
			if got, want := r.homeOf(hash), int32((hash&0x7fffffff)%uint32(n)); got != want {
				t.Errorf("hash %#x is at home on %d of %d partitions, want %d", hash, got, n, want)
			}
		}
	}
}

// Keys point into fetch buffers, and murmur3 reads them through unsafe pointers,
// which the race detector checks.
func TestCandidatesDoNotDependOnWhereAKeyLiesInMemory(t *testing.T) {
	e, text := mustNew(t, Config{Choices: 4}, 1000), strings.Repeat("keysplit!", 6)
	for length := range len(text) {
		want := e.Candidates(nil, []byte(text[:length]))
		for offset := range 16 {
			key := append(make([]byte, offset, offset+length), text[:length]...)[offset:]
			if got := e.Candidates(nil, key); !slices.Equal(got, want) {
				t.Fatalf("%q at offset %d has candidates %v, want %v", key, offset, got, want)
			}
		}
	}
}
