package keystream

import (
	"encoding/binary"
	"encoding/csv"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

const null = "<null>"

func text(b []byte) string {
	if b == nil {
		return null
	}
	return string(b)
}

// exported returns the keys of a file, and each record's headers and value.
func exported(path string, choice Choice) (keys, rest []string, reading Reading, err error) {
	reading, err = Records(path, choice, func(r *kgo.Record) error {
		var headers string
		for _, h := range r.Headers {
			headers += h.Key + "=" + text(h.Value) + " "
		}
		keys, rest = append(keys, text(r.Key)), append(rest, headers+text(r.Value))
		return nil
	})
	return keys, rest, reading, err
}

// tenants has half its records on one key.
func tenants() (keys []string) {
	for i := range 100 {
		keys = append(keys, "acme", fmt.Sprint("tenant-", i%30))
	}
	return keys
}

// lines writes each tenant, in place of KEY, and its number, in place of NUM.
func lines(format string) string {
	var out strings.Builder
	for i, key := range tenants() {
		out.WriteString(strings.NewReplacer("KEY", key, "NUM", fmt.Sprint(i), "ODD", fmt.Sprint(i%3)).Replace(format) + "\n")
	}
	return out.String()
}

func TestExportsGiveTheKeysOfACleanList(t *testing.T) {
	const rpk = "{\n  \"topic\": \"t\",\n  \"key\": \"KEY\",\n  \"value\": \"}\",\n  \"partition\": 0,\n  \"offset\": NUM\n}"
	for _, c := range []struct {
		content, from string
		choice        Choice
	}{
		{content: lines("KEY,NUM"), from: `column 1, with ","`},
		{content: lines("KEY, NUM"), from: "column 1"},
		{content: lines("KEY|NUM"), from: "column 1"},
		{content: lines("KEY,,"), from: "column 1"},
		{content: lines("KEY\tclick"), from: "column 1, with a tab"},
		{content: lines("KEY\t\"a 5\" nail, NUM"), from: "column 1"},
		{content: lines("KEY\t\"open NUM"), from: "column 1"},
		{content: lines("KEY\t{\"id\":NUM}"), from: "up to a tab"},
		{content: lines(`KEY,{"a":1,"b":{"c":2}}`), from: `up to ","`},
		{content: lines(`KEY:{"a":{"b":NUM}}`), from: `up to ":"`},
		{content: lines(`KEY - {"a": NUM}`), from: `up to " - "`},
		{content: lines(`KEY-{"a":NUM}`), from: `up to "-"`},
		{content: lines("KEY\tNUM\t{\"a\":1}"), from: "column 1"},
		{content: lines(`{"key":"KEY","offset":NUM}`), from: `field "key"`},
		{content: lines(`{"Offset":NUM,"Key":"KEY"}`), from: `field "Key"`},
		{content: lines(rpk), from: `field "key"`},
		{content: "[" + strings.TrimSuffix(lines(rpk+","), ",\n") + "]", from: `field "key"`},
		{content: "[" + strings.ReplaceAll(strings.TrimSuffix(lines(rpk+","), ",\n"), "\n", "") + "]", from: `field "key"`},
		{content: lines(`{"key":"KEY","offset":NUM}`) + `{"key":"ac`, from: `field "key"`},
		{content: "Defaulted container kcat\n" + lines(`{"key":"KEY","offset":NUM}`), from: `field "key"`},
		{content: `set":7}` + "\n" + lines(`{"key":"KEY","offset":NUM}`), from: `field "key"`},
		{content: "Report,May\nDetails,\ntime,key\n" + lines("NUM,KEY"), from: `column 2 ("key")`},
		{content: "tenant,weight\n" + lines("KEY,NUM kg"), from: `column 1 ("tenant")`},
		{content: "% Auto-selecting Consumer mode (use -P or -C to override)\n" + lines("KEY,NUM\n% Reached end of topic t [0] at offset 5"), from: "column 1"},
		{content: lines("CreateTime:NUM\tKEY\tclick") + "Processed a total of 200 messages\n", from: "kafka-console-consumer"},
		{content: lines("Partition:3|Offset:NUM|KEY|a|b"), from: "kafka-console-consumer"},
		{content: lines("Offset:NUM\tKEY"), from: "kafka-console-consumer"},
		{content: lines("trace:NUM,a:b\tKEY\tclick"), from: "kafka-console-consumer"},
		{content: "Offset,Key\n" + lines("NUM,KEY"), from: `column 2 ("Key")`},
		{content: "key,value\n" + lines(`KEY,{"a":1,"b":2}`), from: `up to ","`},
		{content: "note\tkey\n" + lines("\t\"KEY\""), from: `column 2 ("key")`},
		{content: "tenant;amount\n" + lines("KEY;ODD,5"), from: `column 1 ("tenant"), with ";"`},
		{content: "sep=;\nkey;amount\n" + lines("KEY;1,5"), from: "column 1"},
		{content: "Clicks in May,,\n,,\n,tenant,offset\n" + lines(",KEY,NUM\n,,"), from: `column 2 ("tenant")`},
		{content: "Clicks\n\"note\",\"message key\"\n" + lines("\"a,\n\"\"b\"\"\",\"KEY\""), from: "column 2"},
		{content: "key\n" + lines("KEY"), from: `column 1 ("key")`},
		{content: "\"Key\"\n" + lines(`"KEY"`), from: "column 1"},
		{content: inUTF16(binary.LittleEndian, utf8BOM+strings.ReplaceAll("key\tn\n"+lines("KEY\tNUM"), "\n", "\r\n")), from: "column 1"},
		{lines("NUM,KEY"), "column 2", Choice{Key: "2"}},
		{lines("KEY,ODD"), "column 1", Choice{Key: "1"}},
		{lines("user:ODD\tKEY\tclick"), "column 2", Choice{Key: "2"}},
		{"country,Tenant\n" + lines("cODD,KEY"), "column 2", Choice{Key: "tenant"}},
		{lines("KEY::NUM"), "column 1", Choice{Delimiter: "::"}},
		{lines("NUM\tKEY"), "column 2", Choice{Key: "2", Delimiter: `\t`}},
		{lines(`{"id":NUM,"org":{"name":"KEY"}}`), `field "org.name"`, Choice{Key: "org.name"}},
	} {
		keys, _, reading, err := exported(fileOf(t, c.content), c.choice)
		if err != nil || !slices.Equal(keys, tenants()) || !strings.Contains(reading.KeyFrom, c.from) {
			t.Errorf("%.70q: read %d keys %q from %q, %v", c.content, len(keys), keys[:min(3, len(keys))], reading.KeyFrom, err)
		}
	}
}

// The files in testdata are what kcat 1.7.1, Kafka 4.4's console consumer and
// LibreOffice wrote for the same six records, some with standard error.
func TestWhatTheToolsReallyWrite(t *testing.T) {
	wantKeys := []string{"acme", "eu:café", null, "acme", `Smith, "J"`, "acme"}
	values := []string{`{"id":1,"note":"a, b"}`, `{"id":2}`, `{"id":3}`, null, `{"id":5}`, `{"id":6}`}
	withHeaders := slices.Clone(values)
	for i, headers := range map[int]string{0: "user=ann trace=1 ", 4: "user=bob ", 5: "user=bob "} {
		withHeaders[i] = headers + values[i]
	}
	paths, err := filepath.Glob("testdata/*")
	if err != nil || len(paths) == 0 {
		t.Fatal("there are no files", err)
	}
	for _, path := range paths {
		want := values
		if strings.Contains(path, "-J") || strings.Contains(path, "-all") {
			want = withHeaders
		}
		keys, rest, reading, err := exported(path, Choice{})
		if err != nil || !slices.Equal(keys, wantKeys) || !slices.Equal(rest, want) || len(reading.Notes) > 0 {
			t.Errorf("%s: read %q with %q, %q, %v", path, keys, rest, reading.Notes, err)
		}
	}
}

func TestJSONKeepsBinaryKeysAndEachToolsNullsAndHeaders(t *testing.T) {
	for content, want := range map[string][2]string{
		`{"offset":6,"key":"\u0000\u0007` + "\xff" + `","payload":"\u0000` + "\x80" + `"}`:       {"\x00\x07\xff", "\x00\x80"},
		`{"offset":6,"key":"","payload":{"id": 1},"headers":{"a":["1","2"]}}`:                    {"", `a=1 a=2 {"id":1}`},
		`{"topic":"t","value":"v","headers":[{"key":"a","value":"1"}],"partition":0,"offset":0}`: {null, "a=1 v"}, // rpk
		`{"id":1}` + "\t" + `{"n":2}`: {`{"id":1}`, `{"n":2}`},
	} {
		if keys, rest, _, err := exported(fileOf(t, content), Choice{}); err != nil || len(keys) != 1 || [2]string{keys[0], rest[0]} != want {
			t.Errorf("%q: read %q with %q, %v", content, keys, rest, err)
		}
	}
}

func TestAListOfKeysIsNotTakenForAnExport(t *testing.T) {
	for _, content := range []string{
		lines("KEY"), lines("\tKEY \t"), lines("user:NUM"), lines("KEY:NUM"), lines("KEY NUM"), lines("KEY|eu"), lines("KEY, Inc."),
		lines(`{"tenant":"KEY"}`), lines(`{"id":NUM}`), lines(`{"db":"shop","tenant":"KEY"}`), lines(`{"key":"KEY"}`), lines(`"KEY"`),
		lines("{KEY}"), lines("[NUM]"), lines("{KEY}:NUM"), lines("KEY") + "a,b\nc\td\n\"e\n", lines("key\nKEY"), lines("null\nKEY"),
		lines("Struct{tenant=KEY,id=NUM}"), lines(`["KEY",ODD]`), lines("(NUM, KEY)"), lines("KEY, Inc.") + "Cher\n", lines("Mozilla/5.0 (X11; KEY) Gecko/NUM"),
		lines("Offset:NUM"), lines(`{"id":NUM}`) + "null\n", lines("KEY\nkey-{NUM}"), "a", "key", "a\nb,c\n",
	} {
		path := fileOf(t, content)
		want, _ := collect(Keys, path)
		if keys, _, reading, err := exported(path, Choice{}); err != nil || !slices.Equal(keys, want) || reading.KeyFrom != "" {
			t.Errorf("%.50q: read %q from %q, %v", content, keys[:min(3, len(keys))], reading.KeyFrom, err)
		}
	}
}

func TestAKeyIsFoundBeforeAmountsThatRepeat(t *testing.T) {
	keys, _, reading, err := exported(fileOf(t, strings.Repeat(lines("KEY,NUM"), 5)), Choice{})
	if err != nil || !slices.Equal(keys, slices.Repeat(tenants(), 5)) || !strings.Contains(fmt.Sprint(reading.Notes), "--key-field line") {
		t.Errorf("read %q with the notes %q, %v", keys[:min(3, len(keys))], reading.Notes, err)
	}
}

func TestAnyFileCanBeReadAsWholeLines(t *testing.T) {
	keys, _, _, err := exported(fileOf(t, "a,1\n{\"key\":2}\n"), Choice{Key: WholeLine})
	if err != nil || !slices.Equal(keys, []string{"a,1", `{"key":2}`}) {
		t.Errorf("read %q, %v", keys, err)
	}
}

func TestWhatWasDoubtfulOrLeftOutIsNoted(t *testing.T) {
	for content, want := range map[string]string{
		lines("KEY"):                   "",
		lines("Partition:ODD\tKEY\tv"): "",
		strings.Repeat("Partition:0\ta\tv\n", 500) + "Partition:1\tb\tv": "long runs",
		lines("user:NUM"):                      "",
		lines("KEY:NUM"):                       "add --delimiter ':'",
		lines("KEY|eu"):                        "add --key-field 1",
		lines("null\nKEY"):                     "The word null",
		lines("KEY\tNUM") + "stray\nlines\n":   "left out: 2, of which the first is line 201",
		`{"key":"\ufffd\u0001","offset":1}`:    "replaced bytes",
		lines(`{"tenant":"KEY","page":"ODD"}`): "If these are values",
	} {
		_, _, reading, err := exported(fileOf(t, content), Choice{})
		if got := strings.Join(reading.Notes, "\n"); err != nil || !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%.40q: the notes are %q, want %q; %v", content, got, want, err)
		}
	}
}

func TestAnExportThatIsAmbiguousOrBrokenIsRefusedWithItsCause(t *testing.T) {
	record := `{"key":"a","offset":1}` + "\n"
	for _, c := range []struct {
		content, want string
		choice        Choice
	}{
		{content: lines("KEY,ODD"), want: "add --key-field line or --key-field 1"},
		{content: lines("tenant:KEY\tNUM\t{\"a\":1}"), want: "add --key-field 1 or --key-field 2"},
		{content: lines("NUM,KEY"), want: "column 1 or column 2"},
		{content: lines("ODD\tNUM\tKEY"), want: "column 1 or column 3"},
		{content: lines("clicks,KEY,NUM"), want: "column 1 or column 2"},
		{content: lines("NUM\tKEY\t{\"a\":1}"), want: "column 1 or column 2"},
		{content: "country,tenant,n\n" + lines("cODD,KEY,NUM"), want: `one of "country", "tenant", "n"`},
		{content: lines(`{"tenant":"KEY","id":NUM}`), want: `values without their keys`},
		{content: lines("Offset:NUM\t{\"id\":1}"), want: "print.key=true"},
		{content: lines("KEY\t{\n  \"id\": NUM\n}"), want: "several lines"},
		{content: "key,count\nacme,500\nother,2\n", want: "a row for each record"},
		{content: "key,n\n1,1\n1.23457E+15,2\n", want: "line 3: a spreadsheet has rounded"},
		{content: "key,n\n" + lines("KEY,NUM") + "\"open,1\n", want: "is not closed"},
		{content: "key,n\n1.23456789012346E+018,1\n", want: "line 2: a spreadsheet has rounded"},
		{content: zipMagic + "\x14\x00", want: "save the sheet as CSV"},
		{content: "acme\t\x00\x00\x00\x00\x07\x02", want: "kcat -J"},
		{content: record + `{"key":oops}`, want: `line 2: "{\"key\":oops}" is not valid JSON`},
		{content: `{"topic":NaN}`, want: "is not valid JSON"},
		{content: record + `{"key":"a"` + "\n" + record, want: "line 3: the JSON object before this line is cut short"},
		{content: record + `{"key":` + strings.Repeat("[", 200), want: "deeper than 128"},
		{content: strings.Repeat("k", MaxKey+1), want: "limit of 1048576 bytes"},
		{record, `no field "id": give --key-field one of "key", "offset"`, Choice{Key: "id"}},
		{lines("KEY,NUM"), `no column "3"`, Choice{Key: "3"}},
		{lines("KEY"), `no column "tenant"`, Choice{Key: "tenant"}},
		{lines("KEY,NUM"), "correct --delimiter", Choice{Delimiter: ";"}},
	} {
		path := fileOf(t, c.content)
		if _, _, _, err := exported(path, c.choice); err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%.40q: got error %v, want the path and %q in it", c.content, err, c.want)
		}
	}
}

func TestKeysOfAnyTextSurviveASpreadsheet(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "é", "7", ",", ";", `"`, "|", " ", "\t", "{", ":", "\nx"}
	for range 100 {
		var out strings.Builder
		w := csv.NewWriter(&out)
		w.Comma = rune(",;\t"[rng.IntN(3)])
		all, want := [][]string{{"offset", "key"}}, []string(nil)
		for i := range 30 {
			key := "k"
			for range rng.IntN(4) {
				key += pieces[rng.IntN(len(pieces))]
			}
			all, want = append(all, []string{fmt.Sprint(i), key + "z"}), append(want, key+"z")
		}
		if err := w.WriteAll(all); err != nil {
			t.Fatal(err)
		}
		if keys, _, _, err := exported(fileOf(t, out.String()), Choice{}); err != nil || !slices.Equal(keys, want) {
			t.Fatalf("read %q, %v from\n%s", keys, err, &out)
		}
	}
}

func FuzzRecords(f *testing.F) {
	for _, seed := range []string{"a,1\nb,2", "key\n\"a", `{"key":"a","offset":1,"headers":["a"]}`, "Offset:1\tNO_HEADERS\ta\t{}", "sep=;\n;", ",\n,"} {
		f.Add(seed, "", "")
	}
	path := filepath.Join(f.TempDir(), "input")
	f.Fuzz(func(t *testing.T, content, key, delimiter string) {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, _, _, err := exported(path, Choice{Key: key, Delimiter: delimiter}); err != nil && !strings.Contains(err.Error(), path) {
			t.Errorf("the error %q does not name the file", err)
		}
	})
}
