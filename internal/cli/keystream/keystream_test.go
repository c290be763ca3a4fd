package keystream

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

type reader func(path string, fn func(key []byte) error) error

func collect(read reader, path string) ([]string, error) {
	var keys []string
	err := read(path, func(key []byte) error {
		keys = append(keys, string(key))
		return nil
	})
	return keys, err
}

func fileOf(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func zipped(t *testing.T, text string) string {
	t.Helper()
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write([]byte(text))
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestFilesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	const clean = "whale\ncafé\n鯨\nwhale\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, content := range map[string]string{
		"clean":            clean,
		"no last newline":  strings.TrimSpace(clean),
		"CRLF":             crlf,
		"CR":               strings.ReplaceAll(clean, "\n", "\r"),
		"blanks":           strings.ReplaceAll("\n"+clean, "\n", " \n\t\n\n "),
		"BOM":              utf8BOM + clean,
		"joined with BOMs": strings.ReplaceAll(clean, "\n", "\n"+utf8BOM),
		"UTF-16LE":         inUTF16(binary.LittleEndian, utf8BOM+crlf),
		"UTF-16BE":         inUTF16(binary.BigEndian, utf8BOM+crlf),
		"UTF-16LE, no BOM": inUTF16(binary.LittleEndian, clean),
		"UTF-16BE, no BOM": inUTF16(binary.BigEndian, clean),
		"gzip":             zipped(t, clean),
		"joined gzip":      zipped(t, clean[:8]) + zipped(t, clean[8:]),
		"gzip of UTF-16":   zipped(t, inUTF16(binary.LittleEndian, utf8BOM+crlf)),
	} {
		for _, read := range []reader{Keys, Words} {
			if got, err := collect(read, fileOf(t, content)); err != nil || !slices.Equal(got, strings.Fields(clean)) {
				t.Errorf("%s: read %q, %v", name, got, err)
			}
		}
	}
}

func TestKeysKeepTheirBytes(t *testing.T) {
	want := []string{"Order 66", "caf\xe9", strings.Repeat("k", MaxKey), "a\tb"}
	if got, err := collect(Keys, fileOf(t, strings.Join(want, "\r\n"))); err != nil || !slices.Equal(got, want) {
		t.Errorf("read %.20q, %v", got, err)
	}
}

func TestWordsAreLowerCaseLettersWithInnerApostrophes(t *testing.T) {
	got, err := collect(Words, fileOf(t, "“Ahab’s whale—d'ye SEE?” ’Tis 2 sub-subs' _Œuvre_; cafe\u0301 a''b"))
	want := []string{"ahab's", "whale", "d'ye", "see", "tis", "sub", "subs", "œuvre", "cafe\u0301", "a", "b"}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("read %q, %v; want %q", got, err, want)
	}
}

func TestATextNeedsNoLineBreaks(t *testing.T) {
	if got, err := collect(Words, fileOf(t, strings.Repeat("leviathan ", MaxKey/5))); err != nil || len(got) != MaxKey/5 {
		t.Errorf("read %d words, %v", len(got), err)
	}
}

func TestADashReadsStandardInput(t *testing.T) {
	file, err := os.Open(fileOf(t, zipped(t, "a\nb\n")))
	if err != nil {
		t.Fatal(err)
	}
	stdin := os.Stdin
	os.Stdin = file
	got, err := collect(Keys, "-")
	os.Stdin = stdin
	if err := errors.Join(err, file.Close()); err != nil || !slices.Equal(got, []string{"a", "b"}) {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestBadInputIsRefusedWithItsPlaceAndCause(t *testing.T) {
	long := zipped(t, strings.Repeat("some key\n", 1000))
	for _, c := range []struct {
		read       reader
		path, want string
	}{
		{Keys, fileOf(t, "a\r\n\r\n"+strings.Repeat("k", MaxKey+1)), "line 3: a line is longer than the limit of 1048576 bytes"},
		{Words, fileOf(t, "one two\rthree caf\xe9"), `line 2: "caf\xe9" is not UTF-8`},
		{Keys, fileOf(t, "a\nPK\x03\x04\x00\x00"), "line 2 has a NUL byte"},
		{Keys, fileOf(t, long[:len(long)-12]), "cut short"},
		{Keys, fileOf(t, gzipMagic), "cut short"},
		{Keys, filepath.Join(t.TempDir(), "missing"), "open "},
		{Keys, t.TempDir(), "read "},
	} {
		if _, err := collect(c.read, c.path); err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), c.path) {
			t.Errorf("got error %v, want the path and %q in it", err, c.want)
		}
	}
}

func TestAnErrorFromTheCallerEndsTheReading(t *testing.T) {
	enough := errors.New("enough")
	for _, read := range []reader{Keys, Words} {
		calls := 0
		if err := read(fileOf(t, "a\nb\n"), func([]byte) error { calls++; return enough }); !errors.Is(err, enough) || calls != 1 {
			t.Errorf("got %v after %d calls", err, calls)
		}
	}
}

// The key file has the book's words without Project Gutenberg's header and licence.
func TestTheWordsOfMobyDickMatchItsKeyFile(t *testing.T) {
	dir := os.Getenv("KEYSPLIT_TEST_DATA")
	if dir == "" {
		t.Skip("KEYSPLIT_TEST_DATA is not set")
	}
	words, wordsErr := collect(Words, filepath.Join(dir, "mobydick.txt.gz"))
	keys, keysErr := collect(Keys, filepath.Join(dir, "mobydick.keys.gz"))
	if err := errors.Join(wordsErr, keysErr); err != nil {
		t.Fatal(err)
	}
	if len(keys) == 0 || !strings.Contains(strings.Join(words, " "), strings.Join(keys, " ")) {
		t.Errorf("the %d keys are not a stretch of the %d words", len(keys), len(words))
	}
}

func TestZipfDrawsEachRankAsOftenAsItsWeight(t *testing.T) {
	const keys, draws = 30, 50_000
	for _, exponent := range []float64{0.01, 0.7, 1, 1 + 1e-12, 1.05, 2, 60, 1e9} {
		z, err := NewZipf(keys, exponent, 1)
		if err != nil {
			t.Fatal(err)
		}
		var counts [keys + 1]float64
		for range draws {
			counts[z.Next()]++
		}
		var total float64
		for rank := 1.0; rank <= keys; rank++ {
			total += math.Pow(rank, -exponent)
		}
		for rank := 1; rank <= keys; rank++ {
			want := draws * math.Pow(float64(rank), -exponent) / total
			if math.Abs(counts[rank]-want) > 4*math.Sqrt(want) {
				t.Errorf("exponent %v: rank %d came %v times, want about %.0f", exponent, rank, counts[rank], want)
			}
		}
	}
}

func TestZipfFollowsItsSeed(t *testing.T) {
	draw := func(seed uint64) (ranks [20]int) {
		z, err := NewZipf(1e9, 0.9, seed)
		if err != nil {
			t.Fatal(err)
		}
		for i := range ranks {
			ranks[i] = z.Next()
		}
		return ranks
	}
	if first, again, other := draw(1), draw(1), draw(2); first != again || first == other {
		t.Errorf("seeds 1, 1 and 2 gave %v, %v and %v", first, again, other)
	}
}

func TestZipfRefusesImpossibleShapes(t *testing.T) {
	for keys, exponent := range []float64{1, 0, -1, math.NaN(), math.Inf(1)} {
		if _, err := NewZipf(keys, exponent, 1); err == nil {
			t.Errorf("%d keys with exponent %v were accepted", keys, exponent)
		}
	}
}
