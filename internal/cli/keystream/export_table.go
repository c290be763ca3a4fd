package keystream

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
)

// delimiters are those that make a table without being asked for.
var delimiters = []string{"\t", ";", ",", "|"}

var (
	keyTitle   = regexp.MustCompile(`(?i)^((kafka|message|msg|record|partition)[ _.-]?)?keys?$`)
	valueTitle = regexp.MustCompile(`(?i)^((kafka|message|msg|record)[ _.-]?)?(value|payload)$`)
	countTitle = regexp.MustCompile(`(?i)^(count|cnt|count\(.*\)|records|messages)$`)
	// numeric matches numbers, dates and times, as any country writes them.
	numeric = regexp.MustCompile(`^[-+]?\d[\d.,:/ TZ+-]*$`)
	// rounded is what a spreadsheet makes of a number of twelve digits or more.
	rounded = regexp.MustCompile(`^\d[.,]\d{1,14}E\+\d{2,3}$`)
)

// titleRows is how far down the header may be.
const titleRows = 5

// table is the start of a file, cut into cells.
type table struct {
	delimiter string
	quoted    bool
	above     int      // rows before the first record
	header    []string // nil if there is none
	body      [][]string
	width     int // the commonest number of cells in a row
}

func (e *export) previewTable(delimiter string) *table {
	t := &table{delimiter: delimiter}
	for _, t.quoted = range []bool{len(delimiter) == 1, false} {
		source := rows{lines: e.preview(), delimiter: delimiter, quoted: t.quoted}
		row, err := source.next()
		for t.body = nil; row != nil; row, err = source.next() {
			t.body = append(t.body, row)
		}
		// The head may end within a quoted cell.
		if !source.malformed && (err == nil || len(t.body) > len(e.head)/4) {
			break
		}
	}
	widths := map[int]int{}
	for _, row := range t.body {
		if widths[len(row)]++; widths[len(row)] >= widths[t.width] {
			t.width = len(row)
		}
	}
	if i := t.findHeader(e.choice.Key); i >= 0 {
		t.above, t.header, t.body = i+1, t.body[i], t.body[i+1:]
	}
	return t
}

// findHeader returns the row that names the key's column, or else the first full
// row if it has words above figures, or else -1. A title may come before it.
func (t *table) findHeader(wanted string) int {
	top := t.body[:max(0, min(titleRows, len(t.body)-1))]
	if t.width == 1 {
		top = top[:min(1, len(top))]
	}
	hasFigures := func(c string) bool { return strings.ContainsAny(c, "0123456789") || isObject(c) }
	for i, row := range top {
		below := &table{body: t.body[i+1:]}
		c := slices.IndexFunc(row, func(title string) bool {
			return keyTitle.MatchString(title) || wanted != "" && strings.EqualFold(title, wanted)
		})
		isData := slices.ContainsFunc(row, func(c string) bool { return numeric.MatchString(c) || isObject(c) })
		if c >= 0 && len(row) >= t.width && !isData && (t.width > 1 && i == 0 || !slices.Contains(below.column(c), row[c])) {
			return i
		}
	}
	i := slices.IndexFunc(top, func(row []string) bool { return len(row) >= t.width && strings.Join(row[1:], "") != "" })
	if i < 0 {
		return -1
	}
	row, below := top[i], &table{body: t.body[i+1:]}
	if slices.ContainsFunc(row, numeric.MatchString) || slices.Contains(below.column(0), row[0]) {
		return -1
	}
	for c := 1; c < len(row); c++ {
		if cell(row[c]) != nil && !hasFigures(row[c]) && below.all(c, hasFigures) || row[0] != "" && below.all(0, numeric.MatchString) {
			return i
		}
	}
	return -1
}

func keyColumn(header []string) (int, bool) {
	i := slices.IndexFunc(header, keyTitle.MatchString)
	return i, i >= 0
}

// column returns the cells of a column that are not null.
func (t *table) column(c int) (cells []string) {
	for _, row := range t.body {
		if c < len(row) && cell(row[c]) != nil {
			cells = append(cells, row[c])
		}
	}
	return cells
}

// all reports whether a column has cells, and nearly all of them are of a kind.
func (t *table) all(c int, is func(string) bool) bool {
	cells := t.column(c)
	return most(len(cells)-len(slices.DeleteFunc(cells, is)), len(cells))
}

// findTable returns the table that the file is, or nil.
func (e *export) findTable() *table {
	if delimiter, ok := strings.CutPrefix(e.head[0], "sep="); ok && len(delimiter) == 1 && len(e.head) > 1 { // Excel's hint.
		e.nextLine()
		return e.previewTable(delimiter)
	}
	if e.choice.Delimiter != "" {
		return e.previewTable(e.choice.Delimiter)
	}
	var single *table
	for _, delimiter := range delimiters {
		t, split := e.previewTable(delimiter), 0
		for _, row := range t.body {
			if len(row) > 1 {
				split++
			}
		}
		if e.divides(delimiter) && most(split, len(t.body)) {
			return t
		}
		if delimiter == "," {
			single = t
		}
	}
	// A sheet of one column shows only by its header, or by quotes just where CSV needs them.
	needed := func(line string) bool {
		return strings.HasPrefix(line, `"`) && strings.ContainsAny(strings.Trim(line, `"`), `,;"`)
	}
	needless := func(line string) bool { return strings.HasPrefix(line, `"`) && !needed(line) }
	plain := single.quoted && !slices.ContainsFunc(single.body, func(row []string) bool { return len(row) > 1 })
	if single.header == nil && e.choice.Key == "" && (!plain || !slices.ContainsFunc(e.head, needed) || slices.ContainsFunc(e.head, needless)) {
		return nil
	}
	if !plain { // Commas are part of the keys, and no line holds a line feed.
		return e.previewTable("\n")
	}
	return single
}

// divides reports whether a delimiter usually stands outside brackets. Within
// them it is part of a key, such as Kafka Connect's Struct{tenant=acme,id=17}.
func (e *export) divides(delimiter string) bool {
	having, divided := 0, 0
	for _, line := range e.head {
		if line = trim(line); strings.Contains(line, delimiter) {
			having++
			if !bracketed(line, delimiter[0]) {
				divided++
			}
		}
	}
	return divided > having/2
}

// bracketed reports whether every delimiter of a line is between brackets that close.
func bracketed(line string, delimiter byte) bool {
	depth := 0
	for _, c := range []byte(line) {
		switch {
		case c == '(' || c == '[' || c == '{':
			depth++
		case c == ')' || c == ']' || c == '}':
			depth = max(0, depth-1)
		case c == delimiter && depth == 0:
			return false
		}
	}
	return depth == 0
}

// asTable reads columns, as from a spreadsheet or from kcat -K or -f.
func (e *export) asTable() (nextRecord, error) {
	t := e.findTable()
	if t == nil {
		return nil, nil
	}
	if t.header == nil && t.width > 1 && t.delimiter != "\t" && e.choice.Key == "" && e.choice.Delimiter == "" && !t.hasRecords() {
		// Whole lines repeat as keys do. Keys such as "Smith, John" and eu|acme are common.
		unspaced := func(line string) bool {
			return strings.Contains(line, t.delimiter) && !strings.Contains(line, t.delimiter+" ")
		}
		switch {
		case t.delimiter == "|" || !slices.ContainsFunc(e.head, unspaced):
			e.note("Each whole line was taken for a key. If the key ends at the first %q, add --key-field 1.", t.delimiter)
			return e.wholeLines, nil
		case t.hasAmounts():
			e.note("The number on each line was taken for a value. If it is part of the key, add --key-field %s.", WholeLine)
		default:
			return nil, fmt.Errorf("lines such as %.40q may be whole keys, or a key and a value with %q between them: add --key-field %s or --key-field 1",
				e.head[slices.IndexFunc(e.head, unspaced)], t.delimiter, WholeLine)
		}
	}
	key, err := t.chooseKey(e.choice)
	if err != nil {
		return nil, err
	}
	if e.KeyFrom = "column " + t.name(key); t.width > 1 {
		e.KeyFrom += ", with " + describe(t.delimiter) + " between columns"
	}
	value := slices.IndexFunc(t.header, valueTitle.MatchString)
	for c := 0; c < t.width && value < 0; c++ {
		if c != key && t.all(c, isObject) {
			value = c
		}
	}

	source := rows{lines: e.nextLine, delimiter: t.delimiter, quoted: t.quoted}
	return func(r *kgo.Record) (bool, error) {
		for {
			row, err := source.next()
			switch {
			case row == nil:
				return false, err
			case t.above > 0:
				t.above--
			case slices.Equal(row, t.header): // Of files that were joined.
			case len(row) <= key || len(row) == 1 && t.width > 1 && t.header == nil:
				e.skip()
			case strings.Contains(row[key], "E+") && rounded.MatchString(row[key]):
				return false, fmt.Errorf("a spreadsheet has rounded the key to %s, so different keys look alike: import the column as text, and save it again", row[key])
			default:
				if r.Key = cell(row[key]); value >= 0 && value < len(row) {
					r.Value = cell(row[value])
				}
				return true, nil
			}
		}
	}, nil
}
