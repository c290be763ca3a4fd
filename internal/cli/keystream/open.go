package keystream

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
)

const (
	utf8BOM   = "\xef\xbb\xbf"
	gzipMagic = "\x1f\x8b"
	zipMagic  = "PK\x03\x04"
	xlsMagic  = "\xd0\xcf\x11\xe0"

	// sniffed is how many bytes are looked at to tell a file's encoding.
	sniffed = 512
)

// tokens scans a file's decoded text, and knows where in it it is.
type tokens struct {
	*bufio.Scanner
	name string // of the file, for messages
	unit string // what a token is called
	most int    // bytes in a token
	file *os.File

	ends [256]bool // the bytes that end a token
	line int       // of the current token
	last byte      // what ended the previous token
}

func open(path, unit string, most int, ends func(byte) bool) (*tokens, error) {
	t := &tokens{name: "standard input", unit: unit, most: most, file: os.Stdin, line: 1}
	if path != "-" {
		file, err := os.Open(path) //nolint:gosec // reading the file that the user names is the purpose
		if err != nil {
			return nil, err
		}
		t.name, t.file = path, file
	}
	text, err := decode(t.file)
	if err != nil {
		t.close()
		return nil, t.explain(err)
	}
	for b := range t.ends {
		t.ends[b] = ends(byte(b))
	}
	t.Scanner = bufio.NewScanner(text)
	t.Buffer(make([]byte, 64<<10), most+1)
	t.Split(t.split)
	return t, nil
}

func (t *tokens) close() {
	if t.file != os.Stdin {
		_ = t.file.Close() // it was only read
	}
}

func (t *tokens) split(data []byte, atEOF bool) (advance int, token []byte, err error) {
	if len(data) == 0 {
		return 0, nil, nil
	}
	if t.last == '\n' || t.last == '\r' && data[0] != '\n' {
		t.line++
	}
	t.last = 0
	for i, b := range data {
		if b == 0 {
			return 0, nil, fmt.Errorf("line %d has a NUL byte: give text in UTF-8 or UTF-16, plain or gzip; export binary keys or values with kcat -J", t.line)
		}
		if t.ends[b] {
			t.last = b
			return i + 1, data[:i], nil
		}
	}
	if atEOF {
		return len(data), data, nil
	}
	return 0, nil, nil
}

// err says why scanning stopped, or is nil at the end of the file.
func (t *tokens) err() error {
	if err := t.Err(); err != nil {
		return t.explain(err)
	}
	return nil
}

func (t *tokens) explain(err error) error {
	var pathErr *os.PathError
	switch {
	case errors.As(err, &pathErr):
		return err // already names the file
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%s, line %d: a %s is longer than the limit of %d bytes", t.name, t.line, t.unit, t.most)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%s: the gzip data is cut short: fetch or compress the file again", t.name)
	default:
		return fmt.Errorf("%s: %w", t.name, err)
	}
}

// decode undoes gzip and UTF-16, and drops a byte-order mark.
func decode(r io.Reader) (io.Reader, error) {
	in, head, err := peek(r)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(head, []byte(gzipMagic)) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		if in, head, err = peek(unzipped); err != nil {
			return nil, err
		}
	}
	if bytes.HasPrefix(head, []byte(zipMagic)) || bytes.HasPrefix(head, []byte(xlsMagic)) {
		return nil, errors.New("this is a workbook or a zip archive: save the sheet as CSV in UTF-8, or unpack the archive")
	}
	if order, ok := sniffUTF16(head); ok {
		return unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(in), nil
	}
	if bytes.HasPrefix(head, []byte(utf8BOM)) {
		_, err = in.Discard(len(utf8BOM))
	}
	return in, err
}

func peek(r io.Reader) (*bufio.Reader, []byte, error) {
	in := bufio.NewReader(r)
	head, err := in.Peek(sniffed)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return in, head, err
}

// sniffUTF16 knows UTF-16 by its byte-order mark or, without one, by the zero
// halves of ASCII characters. It leaves any other use of NUL to be refused.
func sniffUTF16(head []byte) (order unicode.Endianness, ok bool) {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case bytes.HasPrefix(head, []byte("\xff\xfe")), zeros[0] == 0 && zeros[1] > len(head)/4:
		return unicode.LittleEndian, true
	case bytes.HasPrefix(head, []byte("\xfe\xff")), zeros[1] == 0 && zeros[0] > len(head)/4:
		return unicode.BigEndian, true
	default:
		return order, false
	}
}
