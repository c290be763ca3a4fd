package main

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/exampletest"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestEdgesAreCountedAtTheirTarget(t *testing.T) {
	t.Parallel()
	var edges, out strings.Builder
	edges.WriteString("# Each number leads to its divisors.\r\n\r\n")
	for from := 1; from <= 300; from++ {
		for to := 1; to <= from; to++ {
			if from%to == 0 {
				fmt.Fprintf(&edges, "%d%c%d\r\n", from, "\t ,"[from%3], to)
			}
		}
	}
	if err := run(t.Context(), exampletest.Options(4), exampletest.File(t, edges.String()), 3, &out); err != nil {
		t.Fatal(err)
	}
	exampletest.WantPrefix(t, out.String(), `     300 "1"
     150 "2"
     100 "3"
1767 edges into 300 vertices`)
}

func TestALineThatIsNoEdgeIsReported(t *testing.T) {
	t.Parallel()
	err := run(t.Context(), exampletest.Options(2), exampletest.File(t, "a b\nc\n"), 3, io.Discard)
	kafkatest.WantError(t, err, "line 2", "not an edge")
}
