package aggregate

import (
	"flag"
	"fmt"
	"math"
	"math/big"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"pgregory.net/rapid"

	"github.com/keysplit/keysplit/partial"
	"github.com/keysplit/keysplit/partial/partialtest"
)

const everything = "n=count,sum=sum,min=min,max=max"

// TestMain seeds rapid. Pass -rapid.seed=0 to explore.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// modest numbers, in every spelling, cannot overflow in the amounts drawn here.
var modest = rapid.OneOf(
	rapid.StringMatching(`-?(0|[1-9][0-9]{0,15})`),
	rapid.StringMatching(`-?[0-2]\.[0-9]{1,2}`),
	rapid.StringMatching(`-?(0|[1-9][0-9]{0,6})(\.[0-9]{1,40})?([eE](\+?[0-9]|-[12]?[0-9]{1,2}))?`),
)

// edgy numbers lie at the limits of int64 and of the fast path, on both sides.
var edgy = rapid.Custom(func(t *rapid.T) string {
	n := big.NewInt(rapid.SampledFrom([]int64{0, 1e18, -1e18, 1 << 62, -1 << 62, math.MaxInt64, math.MinInt64}).Draw(t, "near"))
	n.Add(n, big.NewInt(rapid.Int64Range(-2, 2).Draw(t, "off")))
	return n.String() + rapid.SampledFrom([]string{"", "", ".0", ".5", ".999", "e0"}).Draw(t, "tail")
})

func rational(text string) *big.Rat {
	r, _ := new(big.Rat).SetString(text)
	return r
}

func plain(r *big.Rat) string {
	places, _ := r.FloatPrec()
	return r.FloatString(places)
}

func inRange(r *big.Rat) bool {
	return r.Cmp(big.NewRat(math.MinInt64, 1)) >= 0 && r.Cmp(big.NewRat(math.MaxInt64, 1)) <= 0
}

// oracle computes the aggregate [everything] with math/big.
func oracle(values []string) string {
	if len(values) == 0 {
		return `{"n":0,"sum":0,"min":null,"max":null}`
	}
	total, all := new(big.Rat), make([]*big.Rat, len(values))
	for i, v := range values {
		all[i] = rational(v)
		total.Add(total, all[i])
	}
	slices.SortFunc(all, (*big.Rat).Cmp)
	return fmt.Sprintf(`{"n":%d,"sum":%s,"min":%s,"max":%s}`, len(all), plain(total), plain(all[0]), plain(all[len(all)-1]))
}

func TestAnyGroupingAndOrderGivesTheExactResult(t *testing.T) {
	a := parse(t, everything)
	rapid.Check(t, func(t *rapid.T) {
		groups := rapid.SliceOfN(rapid.SliceOfN(modest, 0, 8), 1, 8).Draw(t, "groups")
		var states []partial.State
		for _, g := range groups {
			states = append(states, stateOf(t, a, g...))
		}
		for len(states) > 1 {
			states = rapid.Permutation(states).Draw(t, "order")
			other := states[0]
			if rapid.Bool().Draw(t, "over the wire") {
				other = decoded(t, a, textOf(t, other.Encode))
			}
			if states = states[1:]; states[0].Merge(other) != nil {
				t.Fatalf("the merge failed")
			}
		}
		wantResult(t, states[0], oracle(slices.Concat(groups...)))
	})
}

func TestExactlyWhatLeavesInt64IsRefused(t *testing.T) {
	a := parse(t, everything)
	rapid.Check(t, func(t *rapid.T) {
		s, total := a.New(), new(big.Rat)
		var taken []string
		for _, v := range rapid.SliceOfN(edgy, 10, 40).Draw(t, "values") {
			var err error
			if inRange(rational(v)) && rapid.Bool().Draw(t, "by merging") {
				err = s.Merge(stateOf(t, a, v))
			} else {
				err = s.Add(kgo.StringRecord(v))
			}
			next := new(big.Rat).Add(total, rational(v))
			if fits := inRange(rational(v)) && inRange(next); fits != (err == nil) {
				t.Fatalf("%s + %s: got error %v", plain(total), v, err)
			}
			if err == nil {
				total, taken = next, append(taken, v)
			}
			wantResult(t, s, oracle(taken))
		}
	})
}

func TestEveryFloat64InRangeIsRead(t *testing.T) {
	a := parse(t, "sum")
	rapid.Check(t, func(t *rapid.T) {
		x := rapid.OneOf(rapid.Float64Range(-9e18, 9e18), rapid.Just(math.SmallestNonzeroFloat64)).Draw(t, "x")
		text := strconv.FormatFloat(x, 'g', rapid.SampledFrom([]int{-1, 17}).Draw(t, "digits"), 64)
		wantResult(t, stateOf(t, a, text), plain(rational(text)))
	})
}

func TestBuiltinsKeepTheStateContract(t *testing.T) {
	var records []*kgo.Record
	for v := range strings.FieldsSeq(`0.1 0.2 -7 1e3 "5" 0.70 42 -0.3 1e-30 null oops`) {
		records = append(records, kgo.StringRecord(v))
	}
	for _, text := range []string{"count", "sum", "min", "max", everything} {
		if err := partialtest.Check(parse(t, text), records); err != nil {
			t.Error(err)
		}
	}
}
