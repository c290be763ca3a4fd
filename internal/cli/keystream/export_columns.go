package keystream

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// hasRecords reports whether the rows are unlike keys: they hardly repeat, or have JSON, or only one cell that is filled.
func (t *table) hasRecords() bool {
	lines, filled := make([]string, len(t.body)), 0
	for i, row := range t.body {
		lines[i] = strings.Join(row, t.delimiter)
	}
	for c := range t.width {
		if t.all(c, isObject) {
			return true
		}
		if len(t.column(c)) > 0 {
			filled++
		}
	}
	return filled == 1 || tally(lines).unique()
}

// hasAmounts reports whether each row is a name and a number, of which there are more than a key's few shards or versions.
func (t *table) hasAmounts() bool {
	const few = 10
	return t.width == 2 && !t.all(0, numeric.MatchString) && t.all(1, numeric.MatchString) && len(tally(t.column(1)).counts) > few
}

func (t *table) chooseKey(choice Choice) (int, error) {
	if choice.Key != "" {
		if c := slices.IndexFunc(t.header, func(title string) bool { return strings.EqualFold(title, choice.Key) }); c >= 0 {
			return c, nil
		}
		if n, err := strconv.Atoi(choice.Key); err == nil && n >= 1 && n <= t.width {
			return n - 1, nil
		}
		return 0, fmt.Errorf("there is no column %q: give --key-field one of %s", choice.Key, t.choices())
	}
	if t.width == 1 && choice.Delimiter != "" {
		return 0, fmt.Errorf("most lines do not have %s in them: correct --delimiter", describe(t.delimiter))
	}
	key, named := keyColumn(t.header)
	for !named && key < t.width-1 && (key < 0 || t.header != nil && t.header[key] == "" && len(t.column(key)) == 0) {
		key++ // The first column of the table, which need not be the sheet's.
	}
	key = max(key, 0)
	keys := tally(t.column(key))
	if c := slices.IndexFunc(t.header, countTitle.MatchString); c >= 0 && keys.greatest == 1 {
		return 0, fmt.Errorf("each key has one row, and column %s seems to count its records: export a row for each record", t.name(c))
	}
	if named {
		return key, nil
	}
	// The first column may be a time, an offset or the topic's name.
	doubtful := keys.unique() || t.all(key, numeric.MatchString) || len(keys.counts) == 1 && t.width > 2
	for c := key + 1; c < t.width; c++ {
		if tally(t.column(c)).varies() && !t.all(c, isObject) && (doubtful || t.header != nil && !t.all(c, numeric.MatchString)) {
			return 0, fmt.Errorf("the key could be column %s or column %s: give --key-field one of %s", t.name(key), t.name(c), t.choices())
		}
	}
	return key, nil
}

// name is a column's number, with its title if it has one.
func (t *table) name(c int) string {
	if c < len(t.header) && t.header[c] != "" {
		return fmt.Sprintf("%d (%.40q)", c+1, t.header[c])
	}
	return strconv.Itoa(c + 1)
}

func (t *table) choices() string {
	if t.header != nil {
		return list(t.header)
	}
	if len(t.body) == 0 {
		return "the columns' numbers"
	}
	return fmt.Sprintf("1 to %d, for the columns of a row such as %s", t.width, list(t.body[len(t.body)/2]))
}
