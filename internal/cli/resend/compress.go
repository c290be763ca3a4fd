package resend

import (
	"bytes"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
)

// gzip is for a record that is too large for its topic unless it compresses well.
var gzip, _ = kgo.DefaultCompressor(kgo.GzipCompression()) // Only an unknown codec is an error.

// gzipSaves returns about how many bytes smaller gzip makes a record.
func gzipSaves(r *kgo.Record) int {
	if kafka.Size(r) > kafka.MaxBatchBytes { // No service could read it back.
		return 0
	}
	plain := slices.Concat(r.Key, r.Value)
	squeezed, _ := gzip.Compress(new(bytes.Buffer), plain)
	return max(0, len(plain)-len(squeezed))
}
