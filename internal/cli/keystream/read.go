// Package keystream supplies streams of record keys: read from key files or
// exports of a topic, cut from text, or generated.
//
// Files may be plain or gzip, in UTF-8 or UTF-16, with or without a byte-order
// mark; all of that is told from the content. The path "-" is standard input.
// Memory use does not depend on a file's size.
package keystream

import (
	"bytes"
	"fmt"
	"unicode"
	"unicode/utf8"
)

// MaxKey is the longest line of a key file, and the longest word of a text, in bytes.
const MaxKey = 1 << 20

// Keys calls fn with each line of the file at path. Lines end in LF, CRLF or
// CR; spaces and tabs around a key are dropped, and blank lines are skipped.
// Keys are bytes, and need not be valid UTF-8.
//
// The key is only valid during the call. An error from fn ends the reading and
// is returned as it is.
func Keys(path string, fn func(key []byte) error) error {
	t, err := open(path, "line", MaxKey, endsLine)
	if err != nil {
		return err
	}
	defer t.close()
	for t.Scan() {
		// Files joined with cat have byte-order marks in the middle.
		if key := bytes.Trim(bytes.TrimPrefix(t.Bytes(), []byte(utf8BOM)), " \t"); len(key) > 0 {
			if err := fn(key); err != nil {
				return err
			}
		}
	}
	return t.err()
}

// Words calls fn with each word of the text at path, in lower case. A word is a
// run of letters, with their accents and any apostrophes between them; a curly
// apostrophe becomes a straight one. The text must be valid Unicode. Otherwise
// Words is like Keys.
func Words(path string, fn func(key []byte) error) error {
	t, err := open(path, "word", MaxKey, endsWords)
	if err != nil {
		return err
	}
	defer t.close()
	var word []byte
	for t.Scan() {
		run := t.Bytes()
		if !utf8.Valid(run) {
			return fmt.Errorf("%s, line %d: %.40q is not UTF-8: save the file as UTF-8, or convert it with iconv", t.name, t.line, run)
		}
		for len(run) > 0 {
			if word, run = nextWord(word[:0], run); len(word) > 0 {
				if err := fn(word); err != nil {
					return err
				}
			}
		}
	}
	return t.err()
}

func endsLine(b byte) bool { return b == '\n' || b == '\r' }

// endsWords reports whether b is an ASCII character that no word contains.
func endsWords(b byte) bool {
	return b < utf8.RuneSelf && b != '\'' && !unicode.IsLetter(rune(b))
}

// nextWord appends the first word of text to word, and returns the text after it.
func nextWord(word, text []byte) (_, rest []byte) {
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		text = text[size:]
		switch {
		case unicode.IsLetter(r), len(word) > 0 && unicode.IsMark(r):
			word = utf8.AppendRune(word, unicode.ToLower(r))
		case len(word) == 0:
		case (r == '\'' || r == '’') && startsWithLetter(text):
			word = append(word, '\'')
		default:
			return word, text
		}
	}
	return word, nil
}

func startsWithLetter(text []byte) bool {
	r, _ := utf8.DecodeRune(text)
	return unicode.IsLetter(r)
}
