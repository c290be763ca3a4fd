package aggregate

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// path leads into a JSON value. The zero path is the value itself.
type path struct {
	text  string // canonical: a backslash stands exactly where one is needed
	steps []step
}

type step struct {
	name    string
	query   string // the field's name, escaped for gjson
	isIndex bool
}

// isPlain reports whether a path may hold c without a backslash. It decides
// the canonical text, so it must not change.
func isPlain(c byte) bool { return isNameByte(c) || c >= utf8.RuneSelf }

func parsePath(text string) (path, error) {
	if text == "" {
		return path{}, nil
	}
	var p path
	var canonical, field []byte
	for i := 0; i <= len(text); i++ {
		if i == len(text) || text[i] == '.' {
			if len(field) == 0 {
				return path{}, fmt.Errorf("the path %s has an empty step; write it like req.ms", excerpt(text))
			}
			_, err := strconv.ParseUint(string(field), 10, 31)
			p.steps = append(p.steps, step{name: string(field), query: gjson.Escape(string(field)), isIndex: err == nil})
			canonical, field = append(canonical, '.'), nil
			continue
		}
		c := text[i]
		switch {
		case c == '\\' && i+1 == len(text):
			return path{}, fmt.Errorf("the path %s ends in a backslash", excerpt(text))
		case c == '\\':
			i++
			c = text[i]
		case !isPlain(c):
			return path{}, fmt.Errorf("the path %s has %q: a path is only field names and array indexes joined by dots, "+
				"like req.ms or items.0.price; if %[2]q is part of a field's name, put a backslash before it", excerpt(text), c)
		}
		if c < ' ' || c == 0x7f {
			return path{}, fmt.Errorf("the path %s has a control character", excerpt(text))
		}
		if !isPlain(c) {
			canonical = append(canonical, '\\')
		}
		canonical, field = append(canonical, c), append(field, c)
	}
	p.text = string(canonical[:len(canonical)-1])
	return p, nil
}

// find returns the JSON text at p in value, which is valid and trimmed, or ""
// if there is none. It takes one step at a time because gjson, given a whole
// path, looks inside strings and ignores escapes when it meets an array.
func (p path) find(value string) string {
	for _, s := range p.steps {
		if value == "" || value[0] != '{' && (value[0] != '[' || !s.isIndex) {
			return ""
		}
		value = gjson.Get(value, s.query).Raw
	}
	return value
}

// numeric is the part of a function that reads the number at a path.
type numeric struct{ path path }

func (f numeric) source() path { return f.path }

func (numeric) take(text string) (input, error) {
	n, err := numberIn(text)
	return input{number: n}, err
}

// numberIn reads what a path found as a number. A string that holds exactly a
// JSON number is one too: Protobuf's JSON writes every int64 that way.
func numberIn(text string) (number, error) {
	switch {
	case text == "":
		return number{}, errMissing
	case text == "null":
		return number{}, errNull
	case text[0] == '{':
		return number{}, errors.New("found an object; want a number, so give the path to one of its fields")
	case text[0] == '[':
		return number{}, errors.New("found an array; want a number, so give the path to one of its elements")
	case text[0] == '"':
		text = gjson.Parse(text).Str
	}
	return parseNumber(text)
}

// call returns the canonical text of a function with the given arguments.
func call(name string, args ...string) string {
	if joined := strings.Join(args, ","); joined != "" {
		return name + "(" + joined + ")"
	}
	return name
}
