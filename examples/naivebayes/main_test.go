package main

import (
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/exampletest"
	"github.com/keysplit/keysplit/examples/internal/input"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestTheModelAndPredictionsEqualThoseOfOneProcess(t *testing.T) {
	table, err := input.ReadTable(exampletest.BreastCancer, "")
	if err != nil {
		t.Fatal(err)
	}
	learn, test := holdOut(table.Rows)
	columns := newColumns(learn)
	merged, err := train(t.Context(), exampletest.Options(4), columns, learn)
	if err != nil {
		t.Fatal(err)
	}
	alone, predicted := trainAlone(columns, learn), merged.predict(columns, table.Classes, test)
	if !reflect.DeepEqual(merged, alone) || !slices.Equal(predicted, alone.predict(columns, table.Classes, test)) {
		t.Error("the two models differ")
	}
	if got := accuracy(test, predicted); got < 90 {
		t.Errorf("the accuracy is %.1f%%", got)
	}
}

func TestWordsServeAsFeatures(t *testing.T) {
	var out strings.Builder
	path := exampletest.File(t, "kind;skin\n"+strings.Repeat("whale;smooth\nfish;scaly\n", 6))
	if err := run(t.Context(), exampletest.Options(2), path, "kind", &out); err != nil {
		t.Fatal(err)
	}
	exampletest.WantPrefix(t, out.String(), `8 rows, 1 features and 2 classes gave 3 keys
the model and its predictions equal those of a single process
accuracy on 4 held-out rows: 100.0%`)
	kafkatest.WantError(t, run(t.Context(), exampletest.Options(2), path, "sort", io.Discard), "--label")
}
