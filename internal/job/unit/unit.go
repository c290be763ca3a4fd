// Package unit reads KEYSPLIT_ORDER_BY, and finds in a record the field that
// makes, with its key, the unit that stays in order.
package unit

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/internal/job/header"
)

const maxSetting = 256 // bytes

// Spec says what a unit is. The zero Spec orders nothing.
type Spec struct {
	text   string
	header string
	path   *aggregate.Path
}

// Parse reads "", "key", "header:NAME" or "value:PATH".
func Parse(text string) (Spec, error) {
	if len(text) > maxSetting {
		return Spec{}, fmt.Errorf("KEYSPLIT_ORDER_BY has %d bytes: the limit is %d", len(text), maxSetting)
	}
	kind, name, named := strings.Cut(strings.TrimSpace(text), ":")
	switch kind, name = strings.ToLower(kind), strings.TrimSpace(name); {
	case !named && (kind == "" || kind == "key"):
		return Spec{text: kind}, nil
	case kind == "header" && name != "":
		return Spec{text: "header:" + name, header: name}, nil
	case kind == "value" && name != "":
		path, err := aggregate.ParsePath(name)
		if err != nil {
			return Spec{}, fmt.Errorf("KEYSPLIT_ORDER_BY: %w", err)
		}
		return Spec{text: "value:" + path.String(), path: &path}, nil
	}
	return Spec{}, fmt.Errorf("KEYSPLIT_ORDER_BY is %q: use key, header:NAME or value:PATH, such as value:user.id", text)
}

// String returns the setting in its one spelling. The router stores it.
func (s Spec) String() string { return s.text }

// Ordered reports whether there are units at all.
func (s Spec) Ordered() bool { return s.text != "" }

// ByKey reports whether the unit is the whole key.
func (s Spec) ByKey() bool { return s.text == "key" }

// Paths returns the path that s reads in values, if it has one.
func (s Spec) Paths() []aggregate.Path {
	if s.path == nil {
		return nil
	}
	return []aggregate.Path{*s.path}
}

// AppendField appends r's field to dst, or nothing if r lacks it.
//
// Taking two units for one costs a little balance, but taking one for two breaks
// its order. So 17, 17.0 and "17" are one field, and a record lacks a field that
// is empty, null, an object or an array.
func (s Spec) AppendField(dst []byte, r *kgo.Record) []byte {
	switch {
	case s.header != "":
		value, _ := header.Get(r, s.header)
		return append(dst, value...)
	case s.path != nil:
		return appendScalar(dst, s.path.Find(r.Value))
	}
	return dst
}

func appendScalar(dst []byte, text string) []byte {
	if text == "" || text == "null" || text[0] == '{' || text[0] == '[' {
		return dst
	}
	if text[0] == '"' {
		return append(dst, gjson.Parse(text).Str...)
	}
	if strings.ContainsAny(text, ".eE") {
		if whole, fraction, _ := strings.Cut(text, "."); fraction != "" && strings.Trim(fraction, "0") == "" {
			return append(dst, whole...) // Exactly, however many digits it has.
		}
		if number, err := strconv.ParseFloat(text, 64); err == nil {
			return strconv.AppendFloat(dst, number, 'f', -1, 64)
		}
	}
	return append(dst, text...)
}
