package aggregate

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// itemInput reads what distinct and topk count: the text of a string, a number
// or a boolean, so that 7, 7.0 and "7" are one item. Hashes of this text are
// stored, so it must not change.
func itemInput(text string) (input, error) {
	const want = "want a string, a number or a boolean"
	switch {
	case text == "":
		return input{}, errMissing
	case text == "null":
		return input{}, errNull
	case text[0] == '{':
		return input{}, errors.New("found an object; " + want + ", so give the path to one of its fields")
	case text[0] == '[':
		return input{}, errors.New("found an array; " + want + ", so give the path to one of its elements")
	case text == "true" || text == "false":
		return input{item: text}, nil
	case text[0] == '"':
		return stringItem(text)
	}
	// Whole numbers are often identifiers, which may lie outside int64.
	if _, integer, _ := scanNumber(text); integer && text != "-0" {
		return input{item: text}, nil
	}
	n, err := parseNumber(text)
	return input{item: string(n.appendJSON(nil))}, err
}

// stringItem refuses what is not Unicode, because different strings would
// otherwise become the same replacement character.
func stringItem(quoted string) (input, error) {
	item := gjson.Parse(quoted).Str
	if !utf8.ValidString(item) {
		return input{}, fmt.Errorf("the string %s is not UTF-8", excerpt(item))
	}
	if strings.Contains(item, "\ufffd") {
		written := strings.Count(quoted, "\ufffd") + strings.Count(strings.ToLower(quoted), `\ufffd`)
		if strings.Count(item, "\ufffd") > written {
			return input{}, fmt.Errorf("the string %s has half of a surrogate pair", excerpt(quoted))
		}
	}
	return input{item: item}, nil
}

// AppendString appends s, which is UTF-8, as a JSON string.
func AppendString[T string | []byte](dst []byte, s T) []byte {
	const hex = "0123456789abcdef"
	dst = append(dst, '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			dst = append(dst, '\\', c)
		case c < ' ':
			dst = append(dst, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, '"')
}
