package keystream

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// maxRecord is the most bytes of one exported record. Escaped for JSON, a
	// binary value takes up to six times its size.
	maxRecord = 8 << 20
	// A file's layout is told from its first lines.
	headLines, fewestHeadLines = 10_000, 100
	headBytes                  = 4 << 20
	// longRun is how many records of one partition in a row mislead the forecast.
	longRun = 200

	// WholeLine is the [Choice.Key] that takes each line for a key.
	WholeLine = "line"
)

// Choice is what the user has said about a file. The rest is told from its content.
type Choice struct {
	// Key is a column's number or name, the path of a JSON field, or WholeLine.
	Key string
	// Delimiter stands between columns. A tab may be written as \t.
	Delimiter string
	// Sample, if set, is how many records are wanted, so that a pipe is not kept waiting for more.
	Sample int64
}

// Reading says how a file was understood.
type Reading struct {
	// KeyFrom names the column or field that was taken as the key. It is empty for whole lines.
	KeyFrom string
	// Partitions is one more than the highest partition that the export names, or zero.
	Partitions int
	// Notes are sentences on what was left out, or could be read another way.
	Notes []string
}

// Records calls fn with each record of the file at path. That is a list of keys,
// as for [Keys], or what kcat, kafka-console-consumer, rpk or a spreadsheet
// wrote. A record has a key, which may be null, and the value and headers if the
// file has them. A file that could mean two things is refused, with the choices.
//
// The record is only valid during the call. An error from fn ends the reading
// and is returned as it is.
func Records(path string, choice Choice, fn func(*kgo.Record) error) (Reading, error) {
	t, err := open(path, "line", maxRecord, endsLine)
	if err != nil {
		return Reading{}, err
	}
	defer t.close()
	choice.Delimiter = strings.ReplaceAll(choice.Delimiter, `\t`, "\t")
	e := &export{tokens: t, choice: choice}
	e.readHead()
	if len(e.head) == 0 {
		return Reading{}, t.err()
	}
	next, err := e.layout()
	if err != nil {
		return Reading{}, cmp.Or(t.err(), fmt.Errorf("%s: %w", t.name, err))
	}
	var r kgo.Record
	for err == nil {
		r = kgo.Record{Headers: r.Headers[:0]}
		more, bad := next(&r)
		if bad != nil {
			return Reading{}, cmp.Or(t.err(), fmt.Errorf("%s, line %d: %w", t.name, e.at, bad))
		}
		if !more {
			err = t.err()
			break
		}
		err = fn(&r)
	}
	if e.skipped > 0 {
		e.note("Lines that hold no whole record were left out: %d, of which the first is line %d.", e.skipped, e.firstSkipped)
	}
	if e.runs > 1 && e.placed > longRun*e.runs {
		e.note("The export has long runs of one partition's records, where a router would see them mixed. So the forecast splits more keys, and balances a little worse, than routers would.")
	}
	return e.Reading, err
}

// export is a file that is being read.
type export struct {
	*tokens
	Reading
	choice Choice

	head    []string // lines that have been looked at, and are still to be read
	numbers []int    // of those lines
	at      int      // the number of the line that was read last

	skipped, firstSkipped int
	// placed records name their partition, and come in so many runs of one partition.
	placed, runs, partition int
}

// nextRecord fills in a record, or reports that there are no more.
type nextRecord func(*kgo.Record) (more bool, err error)

// chatter is what the tools say besides records. It gets into a file through 2>&1 or a terminal.
var chatter = regexp.MustCompile(`^(% (Reached end of topic|Auto-selecting Consumer mode|Waiting for group rebalance|Group \S+ rebalanced)` +
	`|%\d\|\d+\.\d+\|[A-Z]+\||Processed a total of \d+ messages$|Option --\S+ is deprecated|The consumer rebalance protocol` +
	`|\[\d{4}-\d\d-\d\d [\d:,]+\] (INFO|WARN|ERROR) |org\.apache\.kafka\.common\.errors\.TimeoutException)`)

// scan returns the file's next line that is neither blank nor chatter.
func (e *export) scan() (string, bool) {
	for e.Scan() {
		// Files joined with cat have byte-order marks in the middle.
		line := strings.TrimPrefix(e.Text(), utf8BOM)
		if trim(line) != "" && (strings.IndexByte("%POT[o", line[0]) < 0 || !chatter.MatchString(line)) {
			return line, true
		}
	}
	return "", false
}

func (e *export) readHead() {
	want := int64(headLines)
	if e.choice.Sample > 0 {
		want = min(want, max(e.choice.Sample, fewestHeadLines))
	}
	for size := 0; int64(len(e.head)) < want && size < headBytes; {
		line, ok := e.scan()
		if !ok {
			return
		}
		e.head, e.numbers, size = append(e.head, line), append(e.numbers, e.line), size+len(line)
	}
}

func (e *export) nextLine() (line string, ok bool) {
	if len(e.head) > 0 {
		line, e.at = e.head[0], e.numbers[0]
		e.head, e.numbers = e.head[1:], e.numbers[1:]
		return line, true
	}
	if line, ok = e.scan(); ok {
		e.at = e.line
	}
	return line, ok
}

// preview returns a source of the head's lines that leaves them to be read again.
func (e *export) preview() func() (string, bool) {
	rest := e.head
	return func() (line string, ok bool) {
		if ok = len(rest) > 0; ok {
			line, rest = rest[0], rest[1:]
		}
		return line, ok
	}
}

// seePartition takes a record's partition, or -1.
func (e *export) seePartition(partition int) {
	if e.placed++; partition != e.partition || e.runs == 0 {
		e.runs++
	}
	e.partition, e.Partitions = partition, max(e.Partitions, partition+1)
}

func (e *export) skip() {
	e.skipped++
	e.firstSkipped = cmp.Or(e.firstSkipped, e.at)
}

func (e *export) note(format string, args ...any) {
	e.Notes = append(e.Notes, fmt.Sprintf(format, args...))
}

// layout tries the layouts, from the one that is hardest to mistake for another.
// Each returns nil if the file is not of its kind.
func (e *export) layout() (nextRecord, error) {
	if e.choice.Key == WholeLine {
		return e.wholeLines, nil
	}
	for _, try := range []func() (nextRecord, error){e.asJSON, e.asPairs, e.asTable} {
		if next, err := try(); next != nil || err != nil {
			return next, err
		}
	}
	e.doubtLines()
	return e.wholeLines, nil
}

func (e *export) wholeLines(r *kgo.Record) (bool, error) {
	line, ok := e.nextLine()
	if len(line) > MaxKey {
		return false, fmt.Errorf("a line is longer than the limit of %d bytes", MaxKey)
	}
	r.Key = []byte(trim(line))
	return ok, nil
}

// doubtLines notes what suggests that a list of keys is something else. Keys
// such as tenant:17 are too common for that to be more than a note.
func (e *export) doubtLines() {
	lines := tally(e.head)
	if lines.counts["null"]+lines.counts["NULL"] > lines.total/100 {
		e.note(`The word null was taken for a key. If it stands for records that have none, add --key-field 1.`)
	}
	for _, delimiter := range []string{":", " ", "="} {
		var starts []string
		for _, line := range e.head {
			if start, _, ok := strings.Cut(trim(line), delimiter); ok {
				starts = append(starts, start)
			}
		}
		if most(len(starts), len(e.head)) && lines.unique() && tally(starts).varies() {
			e.note("Each whole line was taken for a key, and hardly any comes twice. If the key ends at the first %q, add --delimiter '%[1]s'.", delimiter)
			return
		}
	}
}

// cell returns a key or value that was written as text. For a null, kcat and
// spreadsheets write nothing, kcat -Z writes NULL, and kafka-console-consumer null.
func cell(text string) []byte {
	if text = trim(text); text == "" || text == "null" || text == "NULL" {
		return nil
	}
	return []byte(text)
}

func trim(text string) string { return strings.Trim(text, " \t") }

// most reports whether part is all, but for a title or a few stray lines.
func most(part, all int) bool { return part > all/2 && all-part <= max(2, all/10) }

// counts is how often each text of a column comes.
type counts struct {
	counts          map[string]int
	total, greatest int
}

func tally(texts []string) counts {
	c := counts{counts: map[string]int{}, total: len(texts)}
	for _, text := range texts {
		text = trim(text)
		c.counts[text]++
		c.greatest = max(c.greatest, c.counts[text])
	}
	return c
}

// unique reports whether the texts mostly differ and none is hot, as with offsets or whole records.
func (c counts) unique() bool { return 2*len(c.counts) > c.total && c.greatest <= max(1, c.total/50) }

// varies reports whether the texts repeat without all being the same, as keys that are worth analyzing do.
func (c counts) varies() bool { return len(c.counts) > 1 && !c.unique() }
