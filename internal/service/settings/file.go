package settings

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFileBytes is the size of the largest file that a setting can name.
const maxFileBytes = 1 << 20

// ReadSecret returns the text of the file that the named setting gives, without
// its line ending. An error leaves out the path, in case the secret itself was
// put there.
func ReadSecret(name, path string) (string, error) {
	text, err := readText(path)
	if err != nil {
		return "", fmt.Errorf("%s must name a file that can be read: %w", name, err)
	}
	if text = strings.TrimRight(text, "\r\n"); text == "" {
		return "", fmt.Errorf("%s names an empty file", name)
	}
	return text, nil
}

func readText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", withoutPath(err)
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return "", withoutPath(err)
	}
	if len(raw) > maxFileBytes {
		return "", fmt.Errorf("it is over the limit of %d MiB", maxFileBytes>>20)
	}
	return decode(raw)
}

func withoutPath(err error) error {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		return inner.Err
	}
	return err
}

// decode follows a byte-order mark, as Windows editors and PowerShell write one.
func decode(raw []byte) (string, error) {
	text, _, err := transform.String(unicode.BOMOverride(transform.Nop), string(raw))
	if err != nil || strings.ContainsRune(text, 0) {
		return "", errors.New("it is binary, or UTF-16 with no byte-order mark: save it as UTF-8 text")
	}
	return text, nil
}
