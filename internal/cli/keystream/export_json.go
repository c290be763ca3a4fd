package keystream

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/twmb/franz-go/pkg/kgo"
)

// maxDepth is how deep JSON may be nested.
const maxDepth = 128

var errCutShort = errors.New("the JSON object is cut short")

// objects cuts JSON objects out of lines. They may be one a line, pretty-printed, or in an array.
type objects struct {
	lines func() (string, bool)
	stray func() // is told of a line that is no part of an object
	rest  string // of the current line
}

// next returns "" at the end.
func (o *objects) next() (string, error) {
	for {
		if o.rest = strings.TrimLeft(o.rest, "[], \t"); strings.HasPrefix(o.rest, "{") {
			break
		}
		if o.rest != "" {
			o.stray()
		}
		var ok bool
		if o.rest, ok = o.lines(); !ok {
			return "", nil
		}
	}
	var object strings.Builder
	for depth := 0; object.Len() <= maxRecord; {
		end := closing(o.rest, &depth)
		if depth > maxDepth {
			return "", fmt.Errorf("the JSON is nested deeper than %d levels", maxDepth)
		}
		if object.WriteString(o.rest[:end]); depth == 0 {
			if o.rest = o.rest[end:]; !gjson.Valid(object.String()) {
				return "", fmt.Errorf("%.40q is not valid JSON: export the records again", object.String())
			}
			return object.String(), nil
		}
		var ok bool
		if o.rest, ok = o.lines(); !ok {
			return "", errCutShort
		}
		if o.rest[0] == '{' && depth == 1 { // Only a field's name can come next.
			return "", errors.New("the JSON object before this line is cut short: remove it")
		}
	}
	return "", fmt.Errorf("a JSON object is longer than the limit of %d bytes", maxRecord)
}

// closing follows the depth of JSON through a line, and returns where it comes
// back to zero or gets too great, or else the end of the line.
func closing(line string, depth *int) int {
	inString := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '"':
			inString = !inString
		case inString && c == '\\':
			i++
		case inString:
		case c == '{' || c == '[':
			if *depth++; *depth > maxDepth {
				return i
			}
		case c == '}' || c == ']':
			if *depth--; *depth == 0 {
				return i + 1
			}
		}
	}
	return len(line)
}

func isObject(text string) bool {
	depth := 0
	text = trim(text)
	return strings.HasPrefix(text, "{") && closing(text, &depth) == len(text) && depth == 0 && gjson.Valid(text)
}

// asJSON reads a JSON object for each record, as from kcat -J and rpk topic consume.
func (e *export) asJSON() (nextRecord, error) {
	depth, first := 0, trim(e.head[0])
	if after := first[closing(first, &depth):]; e.choice.Delimiter != "" || first[0] == '{' && strings.HasSuffix(after, "}") { // A JSON key, then a JSON value.
		return nil, nil
	}
	sample, fields, lineEach, err := e.previewJSON()
	if len(sample) == 0 {
		return nil, err
	}
	named := func(names ...string) string {
		if i := slices.IndexFunc(fields, func(f string) bool { return slices.Contains(names, strings.ToLower(f)) }); i >= 0 {
			return fields[i]
		}
		return ""
	}
	key, value, headers, partition := named("key"), named("payload", "value"), named("headers"), named("partition")
	placed := partition != "" && named("offset") != ""
	switch {
	case e.choice.Key != "":
		if !slices.ContainsFunc(sample, func(object string) bool { return gjson.Get(object, e.choice.Key).Exists() }) {
			return nil, fmt.Errorf("the first records have no field %q: give --key-field one of %s", e.choice.Key, list(fields))
		}
	case key != "" && len(fields) > 1:
	case placed:
		key = "key" // rpk leaves out a null key.
	case !lineEach || tally(sample).unique() && slices.ContainsFunc(fields, func(f string) bool { return fieldOf(sample, f).varies() }):
		return nil, fmt.Errorf(`these JSON objects have no field "key", so they may be values without their keys: export the keys too, `+
			"or give --key-field one of %s, or --key-field %s if each line is a key", list(fields), WholeLine)
	default:
		if len(fields) > 1 {
			e.note("Each line is a JSON object, and was taken whole for a key. If these are values, name the key's field with --key-field.")
		}
		return e.wholeLines, nil
	}
	wrapped := placed || key != "" && value != "" // Otherwise the object is itself the value.
	key = cmp.Or(e.choice.Key, key)
	e.KeyFrom = fmt.Sprintf("the field %q", key)

	source, mangled := objects{lines: e.nextLine, stray: e.skip}, false
	return func(r *kgo.Record) (bool, error) {
		object, err := source.next()
		if errors.Is(err, errCutShort) { // As by Ctrl-C, or head.
			e.skip()
			return false, nil
		} else if object == "" {
			return false, err
		}
		if r.Key = bytesOf(gjson.Get(object, key)); !mangled && strings.Contains(string(r.Key), "\ufffd") {
			mangled = true
			e.note("The export has replaced bytes of some keys that are not UTF-8, as rpk does, so different keys may look alike. kcat -J keeps them.")
		}
		if r.Value = []byte(object); wrapped {
			r.Value = bytesOf(gjson.Get(object, value))
		}
		if headers != "" {
			r.Headers = appendJSONHeaders(r.Headers, gjson.Get(object, headers))
		}
		if placed {
			e.seePartition(int(gjson.Get(object, partition).Int()))
		}
		return true, nil
	}, nil
}

// previewJSON returns the objects that the file starts with, the names of their
// fields, and whether each takes a line. It returns none if the file has much else.
func (e *export) previewJSON() (sample, fields []string, lineEach bool, err error) {
	const mostFields = 100
	strays := 0
	for source := (objects{lines: e.preview(), stray: func() { strays++ }}); ; {
		object, err := source.next()
		switch {
		case err == nil && object != "":
		case err != nil && !errors.Is(err, errCutShort) && !slices.Contains(fields, "offset"):
			if strings.HasPrefix(e.head[0], `{"topic"`) {
				return nil, nil, false, err
			}
			return nil, nil, false, nil
		case !most(len(sample), len(sample)+strays):
			return nil, nil, false, nil
		default:
			return sample, fields, len(sample)+strays == len(e.head), nil
		}
		sample = append(sample, object)
		for name := range gjson.Parse(object).ForEach {
			if len(fields) < mostFields && !slices.Contains(fields, name.Str) {
				fields = append(fields, name.Str)
			}
		}
	}
}

func fieldOf(sample []string, name string) counts {
	texts := make([]string, len(sample))
	for i, object := range sample {
		texts[i] = gjson.Get(object, gjson.Escape(name)).Raw
	}
	return tally(texts)
}

// bytesOf returns the bytes that a field stands for. kcat escapes only control
// characters, so binary data comes back as it was.
func bytesOf(field gjson.Result) []byte {
	switch field.Type {
	case gjson.Null:
		return nil
	case gjson.String:
		return append([]byte{}, field.Str...)
	case gjson.JSON:
		return []byte(field.Get("@ugly").Raw)
	default:
		return []byte(field.Raw)
	}
}

// appendJSONHeaders takes kcat's ["name","value"], rpk's [{"key":"name","value":"value"}],
// and {"name":"value"} or {"name":["value"]}.
func appendJSONHeaders(headers []kgo.RecordHeader, field gjson.Result) []kgo.RecordHeader {
	add := func(name, value gjson.Result) {
		headers = append(headers, kgo.RecordHeader{Key: name.Str, Value: bytesOf(value)})
	}
	if field.IsObject() {
		for name, values := range field.ForEach {
			for _, value := range values.Array() {
				add(name, value)
			}
		}
		return headers
	}
	for items := field.Array(); len(items) > 0; items = items[1:] {
		if items[0].IsObject() {
			add(items[0].Get("key"), items[0].Get("value"))
		} else if len(items) > 1 {
			add(items[0], items[1])
			items = items[1:]
		}
	}
	return headers
}

// list quotes the first few names.
func list(names []string) string {
	const shown = 12
	var quoted []string
	for _, name := range names[:min(shown, len(names))] {
		quoted = append(quoted, fmt.Sprintf("%.40q", name))
	}
	if len(names) > shown {
		quoted = append(quoted, "and others")
	}
	return strings.Join(quoted, ", ")
}
