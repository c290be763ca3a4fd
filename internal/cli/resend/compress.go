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

// compressor uses KEYSPLIT_COMPRESSION, or gzip for a batch that is over a limit.
type compressor struct {
	usual kgo.Compressor // nil for none
	limit int
}

func newCompressor(name string, limit int) (c compressor, err error) {
	if codec, ok := map[string]kgo.CompressionCodec{
		"snappy": kgo.SnappyCompression(), "lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(), "gzip": kgo.GzipCompression(),
	}[name]; ok {
		c.usual, err = kgo.DefaultCompressor(codec)
	}
	c.limit = limit
	return c, err
}

// Compress implements [kgo.Compressor].
func (c compressor) Compress(dst *bytes.Buffer, src []byte, flags ...kgo.CompressFlag) ([]byte, kgo.CompressionCodecType) {
	const batchHeader = 61
	switch {
	case batchHeader+len(src) > c.limit:
		return gzip.Compress(dst, src, flags...)
	case c.usual == nil:
		return src, kgo.CodecNone
	}
	return c.usual.Compress(dst, src, flags...)
}
