package kafka

import (
	"bytes"

	"github.com/klauspost/compress/s2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/pool"
)

// batchPool reuses the memory of decoded batches, once [kgo.Record.Recycle] has
// been called on all their records. Other batches are left to the collector.
type batchPool struct {
	records pool.Slices[kgo.Record]
	bytes   pool.Slices[byte]
}

var (
	batches batchPool

	_ kgo.PoolRecords         = &batches
	_ kgo.PoolDecompressBytes = &batches
)

func (p *batchPool) GetRecords(n int) []kgo.Record   { return p.records.Get(n) }
func (p *batchPool) PutRecords(records []kgo.Record) { p.records.Put(records) }
func (p *batchPool) PutDecompressBytes(b []byte)     { p.bytes.Put(b) }

func (p *batchPool) GetDecompressBytes(compressed []byte, codec kgo.CompressionCodecType) []byte {
	size := 3 * len(compressed) // A guess; the decompressor grows what is too small.
	// Snappy states its size, unless it is in Java's framing.
	if codec == kgo.CodecSnappy && !bytes.HasPrefix(compressed, []byte("\x82SNAPPY")) {
		size, _ = s2.DecodedLen(compressed)
	}
	return p.bytes.Get(size)
}
