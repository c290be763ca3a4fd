package keystream

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
)

// separators are what people give kcat -K and kafka-console-consumer's key.separator.
var separators = []string{"\t", " - ", " : ", " | ", ",", ";", "|", ":", "=", "-", " "}

var (
	// label is a column that kafka-console-consumer writes before the headers and the key.
	label      = regexp.MustCompile(`^(?:(?:CreateTime|LogAppendTime|Partition|Offset|Delivery|Epoch):(?:-?\d+|NOT_PRESENT)|NO_TIMESTAMP)`)
	headerList = regexp.MustCompile(`^[\w.-]+:`)
)

const noHeaders = "NO_HEADERS"

// pairs is the layout of a key, a separator and a value, none of them quoted.
type pairs struct {
	separator string
	// labelled and headed are whether kafka-console-consumer's labels and headers come first.
	labelled, headed bool
	// json is whether the values are JSON objects, so that a key may hold the separator.
	json bool
}

// pair is one line of that layout.
type pair struct {
	partition           int
	headers, key, value string
	split               bool // whether there was a separator after the key
}

func (p pairs) parse(line string) (got pair) {
	got.partition = -1
	for p.labelled {
		found := label.FindString(line)
		rest, ok := strings.CutPrefix(line[len(found):], p.separator)
		if found == "" || !ok {
			break
		}
		if number, ok := strings.CutPrefix(found, "Partition:"); ok {
			got.partition, _ = strconv.Atoi(number) // It is only a hint.
		}
		line = rest
	}
	if p.headed {
		got.headers, line, _ = strings.Cut(line, p.separator)
	}
	from := 0
	if depth := 0; p.json && strings.HasPrefix(line, "{") { // The key is JSON too.
		from = closing(line, &depth)
	}
	at := strings.Index(line[from:], p.separator+"{")
	if !p.json || at < 0 {
		at = strings.Index(line[from:], p.separator)
		if last := strings.LastIndex(line[from:], p.separator); p.json && last >= 0 && cell(line[from+last+len(p.separator):]) == nil {
			at = last // A tombstone.
		}
	}
	if got.key, got.split = line, at >= 0; got.split {
		got.key, got.value = line[:from+at], line[from+at+len(p.separator):]
	}
	return got
}

// asPairs reads what kcat -K and kafka-console-consumer write, where JSON values
// or labels show that it is that. Otherwise their output is a table of two columns.
func (e *export) asPairs() (nextRecord, error) {
	if e.choice.Key != "" {
		return nil, nil
	}
	candidates := separators
	if e.choice.Delimiter != "" {
		candidates = []string{e.choice.Delimiter}
	}
	for _, separator := range candidates {
		if !slices.ContainsFunc(e.head, func(line string) bool { return strings.Contains(line, separator) }) {
			continue
		}
		p, ok, err := e.tryPairs(separator)
		if err != nil {
			return nil, err
		}
		if ok {
			return e.readPairs(p), nil
		}
	}
	return nil, nil
}

func (e *export) tryPairs(separator string) (p pairs, ok bool, err error) {
	count := func(is func(pair) bool) (n int) {
		for _, line := range e.head {
			if is(p.parse(line)) {
				n++
			}
		}
		return n
	}
	p.separator = separator
	if found := label.FindString(e.head[0]); found != "" {
		if p.labelled = strings.HasPrefix(e.head[0][len(found):], separator); !p.labelled {
			return p, false, nil
		}
	}
	p.headed = count(func(l pair) bool { return l.split && l.key == noHeaders }) > 0
	if !p.headed && separator == "\t" && most(count(func(l pair) bool { return headerList.MatchString(l.key) && strings.Contains(l.value, separator) }), len(e.head)) {
		// A key such as tenant:acme looks like a header too, but unlike a trace id it repeats.
		firsts := make([]string, len(e.head))
		for i, line := range e.head {
			firsts[i] = p.parse(line).key
		}
		if p.headed = p.labelled || !tally(firsts).varies(); !p.headed {
			return p, false, fmt.Errorf("%.40q could be a key, or the headers that kafka-console-consumer writes before one: add --key-field 1 or --key-field 2", firsts[0])
		}
	}
	console := p.labelled || p.headed

	p.json = true
	if first := p.parse(e.head[0]); trim(first.value) == "{" && slices.ContainsFunc(e.head, func(line string) bool { return line == "}" }) {
		return p, false, errors.New(`the values take several lines each, so a line is not a record: export with kcat -J, or only the keys with kcat -f '%k\n'`)
	}
	objects := count(func(l pair) bool { return isObject(l.value) })
	tombstones := count(func(l pair) bool { return l.split && cell(l.value) == nil })
	if p.json = objects > 0 && most(objects+tombstones, len(e.head)); p.json {
		// If nearly every key holds a delimiter, the keys are probably several columns.
		columns := slices.ContainsFunc(delimiters, func(d string) bool {
			return (d == separator || d == "\t") && most(count(func(l pair) bool { return !isObject(l.key) && strings.Contains(l.key, d) }), len(e.head))
		})
		if console || columns {
			return p, console, nil
		}
		if first := p.parse(e.head[0]); keyTitle.MatchString(first.key) && valueTitle.MatchString(first.value) && len(e.head) > 1 {
			e.nextLine() // A header.
		} else if _, named := keyColumn(strings.Split(e.head[0], separator)); named && !isObject(first.value) {
			return p, false, nil
		}
		return p, true, nil
	}
	if console && !most(count(func(l pair) bool { return l.split }), len(e.head)) {
		if most(count(func(l pair) bool { return isObject(l.key) }), len(e.head)) {
			return p, false, errors.New("kafka-console-consumer seems to have written values without their keys: export again with print.key=true, " +
				"or give --key-field the number of the key's column")
		}
		e.note("The export has a key or a value for each record, but not both. It was taken to be the key, which is right if you set print.key=true.")
	}
	return p, console, nil
}

func (e *export) readPairs(p pairs) nextRecord {
	e.KeyFrom = "the text before the value, up to " + describe(p.separator)
	if p.labelled || p.headed {
		e.KeyFrom = "the key column of kafka-console-consumer"
	}
	hasValues := slices.ContainsFunc(e.head, func(line string) bool { return p.parse(line).split })
	return func(r *kgo.Record) (bool, error) {
		for {
			line, ok := e.nextLine()
			if !ok {
				return false, nil
			}
			got := p.parse(line)
			if hasValues && !got.split || p.labelled && !label.MatchString(line) {
				e.skip()
				continue
			}
			r.Key, r.Value = cell(got.key), cell(got.value)
			for h := range strings.SplitSeq(got.headers, ",") {
				if name, value, ok := strings.Cut(h, ":"); ok {
					r.Headers = append(r.Headers, kgo.RecordHeader{Key: name, Value: cell(value)})
				}
			}
			e.seePartition(got.partition)
			return true, nil
		}
	}
}

func describe(delimiter string) string {
	if delimiter == "\t" {
		return "a tab"
	}
	return fmt.Sprintf("%q", delimiter)
}
