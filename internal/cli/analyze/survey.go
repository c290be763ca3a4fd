package analyze

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/tidwall/gjson"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/job/aggregate"
)

const (
	// A survey keeps up to so many records, and bytes of their keys.
	surveyRecords, surveyBytes = 1 << 16, 16 << 20
	// It follows the first so many fields that it meets.
	surveyFields = 100
)

// survey keeps an even sample of a stream, in order, with a hash of each field
// and header. Any of them can then be tried as KEYSPLIT_ORDER_BY.
type survey struct {
	rows   []row
	bytes  int
	level  int // one record in 2^level is kept
	rng    *rand.Rand
	fields []*field
	byName map[string]*field
	// crowded is set if there were more fields than it follows.
	crowded bool
}

type row struct {
	key    []byte
	source int32
	level  int      // the highest at which it is kept
	hashes []uint32 // by field; zero or absent if the record lacks it
}

type field struct {
	index   int
	setting string
	// measure is set for a field that holds times or fractions, and so names nothing.
	measure bool
}

func newSurvey() *survey {
	return &survey{rng: rand.New(rand.NewPCG(1, 1)), byName: map[string]*field{}}
}

func (r row) hash(f *field) uint32 {
	if f.index < len(r.hashes) {
		return r.hashes[f.index]
	}
	return 0
}

// field returns bytes that stand for the row's field, or none if it lacks that.
func (r row) field(f *field) []byte {
	if r.hash(f) == 0 {
		return nil
	}
	return binary.BigEndian.AppendUint32(nil, r.hash(f))
}

func (s *survey) add(r *kgo.Record, source int32) {
	level := bits.LeadingZeros64(s.rng.Uint64())
	if level < s.level {
		return
	}
	added := row{key: bytes.Clone(r.Key), source: source, level: level, hashes: make([]uint32, 0, len(s.fields))}
	for _, h := range r.Headers {
		if !strings.HasPrefix(h.Key, "keysplit-") {
			s.put(&added, "header:"+h.Key, string(h.Value), false)
		}
	}
	if bytes.HasPrefix(aggregate.Unwrap(r.Value), []byte("{")) {
		scalars, _ := aggregate.Scalars(r.Value) // What is not JSON has none.
		for _, scalar := range scalars {
			value := gjson.Parse(scalar.JSON)
			s.put(&added, "value:"+scalar.Path, value.String(), value.Num != math.Trunc(value.Num))
		}
	}
	if len(s.fields) == 0 { // There is nothing to try, as in a list of keys.
		return
	}
	s.rows, s.bytes = append(s.rows, added), s.bytes+len(r.Key)
	for len(s.rows) > surveyRecords || s.bytes > surveyBytes {
		s.thin()
	}
}

// thin drops half of the rows.
func (s *survey) thin() {
	s.level++
	s.rows, s.bytes = slices.DeleteFunc(s.rows, func(r row) bool { return r.level < s.level }), 0
	for _, r := range s.rows {
		s.bytes += len(r.key)
	}
}

var (
	timeName  = regexp.MustCompile(`(?i:(^|[:._-])(ts|dt|at|time|timestamp|date|datetime)([_-]?(ms|us|ns|s))?)$|[a-z](At|Time|Timestamp|Date)$`)
	timeValue = regexp.MustCompile(`^\d{4}-\d\d-\d\d[T ]\d\d:`)
)

func (s *survey) put(r *row, setting, text string, fraction bool) {
	if text == "" {
		return
	}
	f := s.byName[setting]
	if f == nil {
		if len(s.fields) == surveyFields {
			s.crowded = true
			return
		}
		f = &field{index: len(s.fields), setting: setting, measure: timeName.MatchString(setting) || timeValue.MatchString(text)}
		s.fields, s.byName[setting] = append(s.fields, f), f
	}
	f.measure = f.measure || fraction
	for len(r.hashes) <= f.index {
		r.hashes = append(r.hashes, 0)
	}
	r.hashes[f.index] = uint32(xxhash.Sum64String(text)) | 1
}
