package aggregate

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unsafe"

	"github.com/tidwall/gjson"
)

const (
	maxDepth        = 128     // of arrays and objects, in values and partials
	maxPartialBytes = 1 << 20 // about the largest record that Kafka takes by default
	maxExcerptBytes = 32
)

// view returns b as a string without copying it. Neither the string nor a
// slice of it may outlive the call that was given b.
func view(b []byte) string {
	return unsafe.String(unsafe.SliceData(b), len(b)) //nolint:gosec // See above.
}

// excerpt quotes the start of a user's data, safely for a log or a header.
func excerpt(s string) string {
	if len(s) > maxExcerptBytes {
		return strconv.Quote(s[:maxExcerptBytes]) + "..."
	}
	return strconv.Quote(s)
}

// trimSpace removes what JSON counts as white space from both ends of s.
func trimSpace(s string) string {
	for s != "" && isSpace(s[0]) {
		s = s[1:]
	}
	for s != "" && isSpace(s[len(s)-1]) {
		s = s[:len(s)-1]
	}
	return s
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\n' || c == '\r' }
func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// schemaPrefix is the length of what a schema registry's serializers write first: a zero byte and a schema id.
const schemaPrefix = 5

// Unwrap returns a JSON value without what may surround it: a schema registry's
// prefix, a byte-order mark and white space. Behind a prefix it takes only an
// object or an array for JSON, because the Avro for 26 is also the JSON for 4.
func Unwrap(value []byte) []byte {
	const mark = "\ufeff"
	if len(value) > schemaPrefix && value[0] == 0 {
		inner := bytes.Trim(bytes.TrimPrefix(value[schemaPrefix:], []byte(mark)), " \t\r\n")
		if n := len(inner); n > 1 && (inner[0] == '{' && inner[n-1] == '}' || inner[0] == '[' && inner[n-1] == ']') {
			return inner
		}
		return value
	}
	value = bytes.TrimPrefix(value, []byte(mark))
	for len(value) > 0 && isSpace(value[0]) {
		value = value[1:]
	}
	for len(value) > 0 && isSpace(value[len(value)-1]) {
		value = value[:len(value)-1]
	}
	return value
}

var errFramed = errors.New("is not JSON but binary, perhaps from a Schema Registry serializer")

// checkJSON must pass before gjson reads text, because gjson finds fields in
// broken JSON too. The error is a predicate, for the caller to give a subject.
func checkJSON(text string) error {
	switch {
	case text == "":
		return errors.New("is empty; want JSON")
	case tooDeep(text): // First, because gjson.Valid recurses.
		return fmt.Errorf("is nested deeper than %d levels", maxDepth)
	case gjson.Valid(text):
		return nil
	case text[0] == 0 && len(text) > schemaPrefix:
		return fmt.Errorf("%w: %s", errFramed, excerpt(text))
	default:
		return fmt.Errorf("is not JSON: %s", excerpt(text))
	}
}

func tooDeep(text string) bool {
	if len(text) <= maxDepth || strings.Count(text, "{")+strings.Count(text, "[") <= maxDepth {
		return false
	}
	depth, inString := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			inString = !inString
		case inString:
			if c == '\\' {
				i++
			}
		case c == '{' || c == '[':
			if depth++; depth > maxDepth {
				return true
			}
		case c == '}' || c == ']':
			depth--
		}
	}
	return false
}
