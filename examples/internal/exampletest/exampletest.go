// Package exampletest is what the examples' tests share.
package exampletest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/pipeline"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// BreastCancer is a real labelled table, from the folder of any example.
const BreastCancer = "../testdata/breast-cancer.csv.gz"

// Options selects the cluster that tests run on, or else the embedded broker.
func Options(partitions int) pipeline.Options {
	return pipeline.Options{Brokers: os.Getenv(kafkatest.BrokersEnv), Partitions: partitions}
}

// File returns the path of a new file with the given content.
func File(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// WantPrefix fails the test unless the output starts with want.
func WantPrefix(t *testing.T, output, want string) {
	t.Helper()
	if !strings.HasPrefix(output, want) {
		t.Errorf("got\n%s\nwant it to start with\n%s", output, want)
	}
}
