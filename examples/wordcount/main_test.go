package main

import (
	"io"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/exampletest"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestAHotWordIsSplitAndCountedExactly(t *testing.T) {
	t.Parallel()
	text := "\ufeff" + strings.Repeat("The whale, the WHALE’s the café;\r\nthe cafe\u0301 of the 3 whale.\n", 200)
	var out strings.Builder
	if err := run(t.Context(), exampletest.Options(2), exampletest.File(t, text), 4, &out); err != nil {
		t.Fatal(err)
	}
	exampletest.WantPrefix(t, out.String(), `    1000 the
     400 café
     400 whale
     200 of
2200 words, 5 different
the busiest of 2 partitions had 1.00`)
}

func TestATextWithNoWordsIsReported(t *testing.T) {
	t.Parallel()
	kafkatest.WantError(t, run(t.Context(), exampletest.Options(2), exampletest.File(t, "1 2 3"), 4, io.Discard), "has no words")
}
