package produce

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/bits"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/pool"
)

// Kafka's record batch, version 2: https://kafka.apache.org/documentation/#recordbatch
const (
	headerBytes = 61
	lengthEnd   = 12 // the length counts what follows it
	crcEnd      = 21 // and so does the checksum

	transactional = 1 << 4 // an attribute, beside the codec
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	buffers  pool.Slices[byte]
	squeezed = sync.Pool{New: func() any { return new(bytes.Buffer) }}
)

// batch is consecutive records of one partition, in their wire format.
type batch struct {
	partition *partition
	// data is the records until the batch is sealed, and then all of it.
	data          []byte
	records       int32
	first, latest int64 // timestamps
	sequence      int32
	metrics       kgo.ProduceBatchMetrics // once sealed
	seen          []*kgo.Record           // by hooks, if there are any
}

// sizeOf returns the length of r's encoding as the batch's next record, without
// the varint before it that says so.
func (b *batch) sizeOf(r *kgo.Record, at int64) int {
	size := 1 + varintLen(at-b.first) + varintLen(int64(b.records)) +
		fieldLen(len(r.Key)) + fieldLen(len(r.Value)) + varintLen(int64(len(r.Headers)))
	for i := range r.Headers {
		size += fieldLen(len(r.Headers[i].Key)) + fieldLen(len(r.Headers[i].Value))
	}
	return size
}

// sizeWith returns the uncompressed size of the batch with one more record.
func (b *batch) sizeWith(size int) int { return headerBytes + len(b.data) + fieldLen(size) }

// add appends r, whose sizeOf is size.
func (b *batch) add(r *kgo.Record, at int64, size int) {
	if need := len(b.data) + fieldLen(size); need > cap(b.data) {
		grown := append(take(max(need, 2*cap(b.data))), b.data...)
		buffers.Put(b.data)
		b.data = grown
	}
	data := append(binary.AppendVarint(b.data, int64(size)), 0) // A record has no attributes.
	data = binary.AppendVarint(data, at-b.first)
	data = binary.AppendVarint(data, int64(b.records))
	data = appendField(appendField(data, r.Key), r.Value)
	data = binary.AppendVarint(data, int64(len(r.Headers)))
	for i := range r.Headers {
		h := &r.Headers[i]
		data = appendField(append(binary.AppendVarint(data, int64(len(h.Key))), h.Key...), h.Value)
	}
	b.data, b.latest = data, max(b.latest, at)
	b.records++
}

// seal compresses the records, unless that makes them larger, and puts the header before them.
func (b *batch) seal(compressor kgo.Compressor, by Producer, inTransaction bool) error {
	records, codec := b.data, kgo.CodecNone
	if compressor != nil {
		scratch, _ := squeezed.Get().(*bytes.Buffer)
		defer squeezed.Put(scratch)
		scratch.Reset()
		switch compressed, used := compressor.Compress(scratch, records); {
		case used == kgo.CodecError:
			return errors.New("the compressor failed")
		case len(compressed) < len(records):
			records, codec = compressed, used
		}
	}
	wire := kmsg.RecordBatch{
		Length: int32(headerBytes - lengthEnd + len(records)), PartitionLeaderEpoch: -1, Magic: 2,
		Attributes: int16(codec), FirstTimestamp: b.first, MaxTimestamp: b.latest,
		ProducerID: by.ID, ProducerEpoch: by.Epoch, FirstSequence: b.sequence,
		LastOffsetDelta: b.records - 1, NumRecords: b.records, Records: records,
	}
	if inTransaction {
		wire.Attributes |= transactional
	}
	if by == nobody {
		wire.FirstSequence = -1
	}
	sealed := wire.AppendTo(take(headerBytes + len(records)))
	binary.BigEndian.PutUint32(sealed[crcEnd-4:], crc32.Checksum(sealed[crcEnd:], castagnoli))

	b.metrics = kgo.ProduceBatchMetrics{
		NumRecords: int(b.records), UncompressedBytes: len(b.data), CompressedBytes: len(records), CompressionType: uint8(codec),
	}
	buffers.Put(b.data)
	b.data = sealed
	return nil
}

// take returns an empty buffer with room for n bytes.
func take(n int) []byte {
	if buffer := buffers.Get(n); buffer != nil {
		return buffer
	}
	return make([]byte, 0, n)
}

// appendField appends bytes after their length, which for null is -1.
// Package kbin has the same, but adding a record with it takes about a third longer.
func appendField(data, field []byte) []byte {
	if field == nil {
		return binary.AppendVarint(data, -1)
	}
	return append(binary.AppendVarint(data, int64(len(field))), field...)
}

func fieldLen(n int) int { return varintLen(int64(n)) + n }

func varintLen(n int64) int { return (bits.Len64(uint64(n<<1^n>>63)|1) + 6) / 7 }
