package integration_test

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/cli/keystream"
)

const mobyDick = "mobydick.txt.gz"

// book returns the name and the words of the best text on this machine.
func book(t *testing.T) (name string, words []string) {
	t.Helper()
	var paths []string
	if dir := os.Getenv("KEYSPLIT_TEST_DATA"); dir != "" {
		paths = append(paths, filepath.Join(dir, mobyDick))
	}
	if root, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output(); err == nil {
		paths = append(paths, filepath.Join(strings.TrimSpace(string(root)), "src", "testdata", "Isaac.Newton-Opticks.txt"))
	}
	for _, path := range paths {
		if _, err := os.Stat(path); err != nil {
			t.Logf("skipping a text: %v", err)
			continue
		}
		err := keystream.Words(path, func(word []byte) error {
			words = append(words, string(word))
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		return filepath.Base(path), words
	}
	next := generatedWords()
	for range 100_000 {
		words = append(words, next())
	}
	return "generated words", words
}

// generatedWords returns an endless stream, always the same, with the skew of a text.
func generatedWords() func() string {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.1, 2, 10_000)
	return func() string { return "w" + strconv.FormatUint(zipf.Uint64(), 10) }
}
