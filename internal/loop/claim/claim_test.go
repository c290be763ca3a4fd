package claim_test

import (
	"flag"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/keysplit/keysplit/internal/job/window"
	"github.com/keysplit/keysplit/internal/loop/claim"
)

// TestMain seeds rapid. Pass -rapid.seed=0 to explore.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	m.Run()
}

func TestStoredMetadataOfEveryVersionOpens(t *testing.T) {
	clock := window.Clock{Reached: 1797724800000, Last: 1797724800250}
	want := []claim.Claim{
		{Ours: true, Clock: clock},
		{Late: true, Owner: claim.Owner{Member: "00ff00ff00ff00ff", TransactionalID: "a b&c"}, Doubted: true, Repairer: claim.Owner{Member: "11", TransactionalID: "r"}},
		{
			Ours: true, Clock: clock, Destination: claim.Destination{Topic: "t-split", ID: "01020304"},
			Owner: claim.Owner{Member: "00ff00ff00ff00ff", TransactionalID: "t-router-x"},
			Intent: &claim.Intent{
				Stage: claim.Committed, Producer: 7001, Serial: 12,
				Inputs:  []claim.Input{{Partition: 0, Offset: 500, Clock: clock}, {Partition: 3, Offset: 20}},
				Outputs: []claim.Output{{Topic: "t-split", Partition: 1, First: 900}, {Topic: "t-split", Partition: 2, First: 880}, {Topic: "t-dead"}},
			},
		},
	}
	text, err := os.ReadFile("testdata/v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	for i := range want {
		if got, err := claim.Parse(lines[i]); err != nil || !reflect.DeepEqual(got, want[i]) || want[i].String() != lines[i] {
			t.Errorf("line %d opens as %+v (%v), and would be written as %s", i+1, got, err, want[i])
		}
		if got, ok := window.ParseClock(lines[i]); got != want[i].Clock || ok != want[i].Ours {
			t.Errorf("an earlier release reads line %d as %v, %v", i+1, got, ok)
		}
	}
}

func TestOthersMetadataIsNoClaimAndANewerOrBrokenClaimIsRefused(t *testing.T) {
	if got, err := claim.Parse("AQAAAZ member=x"); err != nil || got != (claim.Claim{}) {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, metadata := range []string{"keysplit-claim/2 to=t", "keysplit-claim/1 intent=AQ", "keysplit-claim/1 intent=AAAAAP7___8P"} {
		if _, err := claim.Parse(metadata); err == nil {
			t.Errorf("%q was taken", metadata)
		}
	}
}

func TestTheIntentOfACommitToManyPartitionsFitsKafkasLimit(t *testing.T) {
	intent := &claim.Intent{Producer: 1 << 40}
	for p := range int32(500) {
		intent.Outputs = append(intent.Outputs, claim.Output{Topic: "t-split", Partition: p, First: 1<<40 + int64(p%2)*500_000})
		if p < 50 {
			intent.Inputs = append(intent.Inputs, claim.Input{Partition: p, Offset: int64(p%2) << 32, Clock: window.Clock{Reached: 1797724800000 + int64(p), Last: 1797724800250}})
		}
	}
	metadata := claim.Claim{Ours: true, Intent: intent}.String()
	if got, err := claim.Parse(metadata); err != nil || !reflect.DeepEqual(got.Intent, intent) || len(metadata) > 3800 {
		t.Errorf("%d bytes, which open with error %v", len(metadata), err)
	}
}

// The model is one commit with one record for each partition. However it is torn,
// and its repairs after it, each record must end up visible once.
func TestEveryTearEndsWithEachRecordOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		visible := make([]int, rapid.IntRange(1, 5).Draw(t, "partitions"))
		intent, advanced := &claim.Intent{Stage: claim.Prepared}, rapid.Bool().Draw(t, "the offsets commit")
		if advanced {
			intent.Stage = claim.Committed
		}
		for p := range visible {
			intent.Outputs = append(intent.Outputs, claim.Output{Partition: int32(p)})
		}
		for round := 0; ; round++ {
			var fates []claim.Fate
			for _, output := range intent.Outputs {
				if round > 3 || rapid.Bool().Draw(t, "kept") {
					visible[output.Partition]++
					fates = append(fates, claim.Kept)
				} else {
					fates = append(fates, claim.Aborted)
				}
			}
			verdict := intent.Judge(fates)
			if advanced = advanced || verdict.Advance; !verdict.Torn() {
				break
			}
			intent = &claim.Intent{Stage: claim.Repairing, Outputs: verdict.Rewrite}
		}
		for p, n := range visible {
			if !advanced { // The input is read again.
				n++
			}
			if n != 1 {
				t.Fatalf("partition %d shows its record %d times", p, n)
			}
		}
	})
}

func TestRecordsThatAreOwedAndErasedAreLost(t *testing.T) {
	outputs := []claim.Output{{Partition: 0}, {Partition: 1}}
	if v := (&claim.Intent{Outputs: outputs}).Judge([]claim.Fate{claim.Kept, claim.Erased}); !slices.Equal(v.Lost, outputs[1:]) {
		t.Errorf("got %+v, want partition 1 lost", v)
	}
	if v := (&claim.Intent{Outputs: outputs}).Judge([]claim.Fate{claim.Aborted, claim.Erased}); v.Torn() {
		t.Errorf("got %+v for a commit that was aborted everywhere", v)
	}
}

func TestOnlyDepartedOwnersAndRepairsHoldASuccessorUp(t *testing.T) {
	gone, here, restarted := claim.Owner{Member: "a", TransactionalID: "id-a"}, claim.Owner{Member: "b", TransactionalID: "id-b"}, claim.Owner{Member: "c", TransactionalID: "id-b"}
	group := claim.Group{Members: map[string]bool{"b": true}, Claims: map[int32]claim.Claim{
		0: {Owner: gone, Intent: &claim.Intent{}}, 1: {Owner: gone},
		2: {Owner: here, Intent: &claim.Intent{}}, 3: {Owner: restarted},
	}}
	if got := group.Departed([]int32{1, 2, 3, 4}); !slices.Equal(got, []claim.Owner{gone, restarted}) {
		t.Errorf("%v have departed", got)
	}
	if group.InUse("id-a") || !group.InUse("id-b") {
		t.Error("only the id of the member is in use")
	}
	if got := group.Unsettled([]int32{1, 2}); !slices.Equal(got, []int32{0}) || group.Unsettled([]int32{2, 4}) != nil {
		t.Errorf("%v are unsettled", got)
	}
	// An instance that has rejoined under its id is not fenced while it repairs its own commit.
	group.Claims[0] = claim.Claim{Owner: gone, Intent: &claim.Intent{}, Repairer: claim.Owner{Member: "b", TransactionalID: "id-a"}}
	if !group.InUse("id-a") {
		t.Error("the repairer's id is not in use")
	}
	group.Claims[2].Intent.Stage = claim.Repairing
	if got := group.Unsettled([]int32{4}); !slices.Equal(got, []int32{2}) {
		t.Errorf("%v are unsettled during a repair", got)
	}
}
