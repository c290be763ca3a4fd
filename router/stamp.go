package router

import (
	"strconv"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/job/header"
)

// addedHeaders names the headers that a router with these settings may add.
func addedHeaders(cfg Config) []string {
	names := []string{keysplit.HeaderSource}
	if cfg.OriginHeader {
		names = append(names, keysplit.HeaderOrigin)
	}
	if cfg.Tombstones == "broadcast" {
		names = append(names, keysplit.HeaderCopy)
	}
	return names
}

// stamper adds the router's headers without an allocation for each record.
type stamper struct {
	sources []kgo.RecordHeader // by split partition; shared by records, so never changed
	origin  bool
	slab    []kgo.RecordHeader
	text    []byte
}

func newStamper(partitions int, origin bool) stamper {
	sources := make([]kgo.RecordHeader, partitions)
	for p := range sources {
		sources[p] = header.Text(keysplit.HeaderSource, strconv.Itoa(p))
	}
	return stamper{sources: sources, origin: origin}
}

// stamp returns r's headers as they should be on a partition of the split topic.
func (s *stamper) stamp(r *kgo.Record, partition int32) []kgo.RecordHeader {
	if len(r.Headers) == 0 && !s.origin {
		return s.sources[partition : partition+1 : partition+1]
	}
	need := len(r.Headers) + 2
	if len(s.slab) < need {
		s.slab = make([]kgo.RecordHeader, max(need, 512))
	}
	headers := header.AppendWithout(s.slab[:0:need], r.Headers, keysplit.HeaderSource)
	s.slab = s.slab[need:]
	if s.origin {
		headers = append(header.AppendWithout(headers[:0], headers, keysplit.HeaderOrigin), s.originOf(r))
	}
	return append(headers, s.sources[partition])
}

func (s *stamper) originOf(r *kgo.Record) kgo.RecordHeader {
	const longest = len("2147483647:9223372036854775807")
	if cap(s.text) < longest {
		s.text = make([]byte, 0, 8<<10)
	}
	value := strconv.AppendInt(append(strconv.AppendInt(s.text, int64(r.Partition), 10), ':'), r.Offset, 10)
	s.text = value[len(value):]
	return kgo.RecordHeader{Key: keysplit.HeaderOrigin, Value: value}
}
