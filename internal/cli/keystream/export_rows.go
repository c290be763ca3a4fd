package keystream

import (
	"bufio"
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
)

// rows cuts lines into cells.
type rows struct {
	lines     func() (string, bool)
	delimiter string
	// quoted is whether cells are quoted as in CSV, and so may take several lines.
	quoted bool
	// malformed is set by a row whose quotes are not CSV's. They are then kept as they are.
	malformed bool
	buffer    bufio.Reader
}

// next returns the next row that is not empty, or nil at the end.
func (r *rows) next() ([]string, error) {
	for {
		line, ok := r.lines()
		if !ok {
			return nil, nil
		}
		cells := strings.Split(line, r.delimiter)
		if r.quoted && slices.ContainsFunc(cells, func(c string) bool { return strings.HasPrefix(trim(c), `"`) }) {
			unquoted, err := r.unquote(line)
			if err != nil {
				return nil, err
			}
			if unquoted != nil {
				cells = unquoted
			}
		}
		for i := range cells {
			cells[i] = trim(cells[i])
		}
		if slices.ContainsFunc(cells, func(c string) bool { return c != "" }) {
			return cells, nil
		}
	}
}

func (r *rows) unquote(line string) ([]string, error) {
	var text strings.Builder
	text.WriteString(line)
	for quotes := strings.Count(line, `"`); quotes%2 == 1; quotes += strings.Count(line, `"`) {
		var ok bool
		if line, ok = r.lines(); !ok || text.Len() > maxRecord {
			return nil, fmt.Errorf("the quote that opens in %.40q is not closed: correct that row", text.String())
		}
		text.WriteString("\n" + line)
	}
	r.buffer.Reset(strings.NewReader(strings.Trim(text.String(), " ")))
	reader := csv.NewReader(&r.buffer)
	reader.Comma, reader.TrimLeadingSpace = rune(r.delimiter[0]), trim(r.delimiter) != ""
	cells, err := reader.Read()
	if err == nil {
		return cells, nil
	}
	if r.malformed = true; text.Len() > len(line) {
		return nil, fmt.Errorf("the quotes in %.40q do not pair up: correct that row", text.String())
	}
	return nil, nil
}
