package settings

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
	"unicode/utf8"
)

type config struct {
	Brokers   []string       `env:"BROKERS" envDefault:"localhost:9092" empty:"refuse"`
	Topic     string         `env:"TOPIC"`
	Guarantee string         `env:"GUARANTEE" envDefault:"exactly-once" oneof:"exactly-once at-least-once"`
	Choices   int            `env:"CHOICES" envDefault:"2"`
	Period    time.Duration  `env:"PERIOD" envDefault:"5s"`
	Grace     *time.Duration `env:"GRACE" envDefault:"10s"`
	TTL       time.Duration  `env:"TTL" default:"for ever"`
	TLS       bool           `env:"TLS" default:"false"`
	Password  string         `env:"PASSWORD" secret:"true"`
	Token     string         `env:"TOKEN" secret:"true"`
	TokenFile string         `env:"TOKEN_FILE"`
}

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func read(envFile string, environ ...string) (cfg config, err error) {
	vars, err := Environment(environ, envFile, &cfg)
	if err == nil {
		err = Load(&cfg, vars)
	}
	return cfg, err
}

func utf16LE(text string) string {
	raw := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = append(raw, byte(unit), byte(unit>>8))
	}
	return string(raw)
}

func TestValuesWorkAsPeopleTypeThem(t *testing.T) {
	for _, tc := range []struct {
		name, text, field string
		want              any
	}{
		{"BROKERS", " a:1 , b:2, ", "Brokers", []string{"a:1", "b:2"}},
		{"BROKERS", `"a:1,b:2"`, "Brokers", []string{"a:1", "b:2"}},
		{"TOPIC", "'Edits'\r", "Topic", "Edits"},
		{"TOPIC", "“edits”", "Topic", "edits"},
		{"GUARANTEE", "AT_LEAST_ONCE", "Guarantee", "at-least-once"},
		{"GUARANTEE", "At least once", "Guarantee", "at-least-once"},
		{"GUARANTEE", "", "Guarantee", "exactly-once"},
		{"PERIOD", "500 MS", "Period", 500 * time.Millisecond},
		{"PERIOD", "1h 30m", "Period", 90 * time.Minute},
		{"TTL", "7d", "TTL", 168 * time.Hour},
		{"TTL", "0", "TTL", time.Duration(0)},
		{"GRACE", "0", "Grace", new(time.Duration(0))},
		{"TLS", "Yes", "TLS", true},
		{"TLS", "off", "TLS", false},
		{"PASSWORD", " p$a#s \n", "Password", " p$a#s "},
		{"PASSWORD", `"a" and "b"`, "Password", `"a" and "b"`},
		{"PASSWORD_FILE", write(t, "\ufeff'p$a#s' \r\n"), "Password", "'p$a#s' "},
		{"PASSWORD_FILE", write(t, utf16LE("pässe\r\n")), "Password", "pässe"},
		{"TOKEN_FILE", "/read/later", "TokenFile", "/read/later"},
	} {
		cfg, err := read("", Prefix+tc.name+"="+tc.text)
		if got := reflect.ValueOf(cfg).FieldByName(tc.field).Interface(); err != nil || !reflect.DeepEqual(got, tc.want) {
			t.Errorf("%s=%q gave %#v, %v; want %#v", tc.name, tc.text, got, err, tc.want)
		}
	}
}

func TestABadValueIsRefusedByName(t *testing.T) {
	for _, tc := range []struct{ setting, want string }{
		{"CHOICES=0", "KEYSPLIT_CHOICES cannot be 0"},
		{"PERIOD=0s", "KEYSPLIT_PERIOD cannot be 0s"},
		{"PERIOD=5", "with its unit"},
		{"TTL=1M", "with its unit"},
		{"TTL=1 2s", "with its unit"},
		{"GRACE=-1s", "KEYSPLIT_GRACE is -1s"},
		{"CHOICES=1,000", "whole number"},
		{"BROKERS=", "KEYSPLIT_BROKERS is empty"},
		{"BROKERS= , ", "KEYSPLIT_BROKERS is empty"},
		{"PASSWORD=", "KEYSPLIT_PASSWORD is empty"},
		{"PASSWORD_FILE=", "KEYSPLIT_PASSWORD_FILE is empty"},
		{"PASSWORD_FILE=hunter2", "KEYSPLIT_PASSWORD_FILE must name a file"},
		{"PASSWORD_FILE=" + write(t, "\n"), "KEYSPLIT_PASSWORD_FILE names an empty file"},
		{"PASSWORD_FILE=" + write(t, strings.Repeat("x", maxFileBytes+1)), "limit of 1 MiB"},
		{"PASWORD=hunter2", "did you mean KEYSPLIT_PASSWORD?"},
		{"topic=a", "did you mean KEYSPLIT_TOPIC?"},
	} {
		if _, err := read("", Prefix+tc.setting); err == nil || !strings.Contains(err.Error(), tc.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gave %v, want %q and no secret", tc.setting, err, tc.want)
		}
	}
	if _, err := read("", "KEYSPLIT_TOKEN=a", "KEYSPLIT_TOKEN_FILE=b"); err == nil || !strings.Contains(err.Error(), "both set") {
		t.Errorf("a secret and its file gave %v", err)
	}
}

func TestAnEnvFileMeansTheSameHoweverItWasSaved(t *testing.T) {
	const plain = "# A comment.\n\nKEYSPLIT_TOPIC=edits\nKEYSPLIT_PASSWORD=#p$HOME${x}#\\n=é\n"
	for name, text := range map[string]string{
		"plain":      plain,
		"CRLF":       strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":         strings.ReplaceAll(plain, "\n", "\r"),
		"BOM":        "\ufeff" + plain,
		"UTF-16":     utf16LE(strings.ReplaceAll(plain, "\n", "\r\n")),
		"export":     strings.ReplaceAll(plain, "KEYSPLIT_", "  export KEYSPLIT_"),
		"unfinished": strings.TrimSpace(plain),
		"comments":   "KEYSPLIT_TOPIC = edits  # T\nKEYSPLIT_PASSWORD='#p$HOME${x}#\\n=é' #secret\nOTHER=1",
		"escapes":    "KEYSPLIT_TOPIC=old\nKEYSPLIT_TOPIC=\"edits\"\nKEYSPLIT_PASSWORD=\"#p\\$HOME${x}#\\\\n=é\"",
	} {
		if cfg, err := read(write(t, text)); err != nil || cfg.Topic != "edits" || cfg.Password != `#p$HOME${x}#\n=é` {
			t.Errorf("%s gave %q, %q, %v", name, cfg.Topic, cfg.Password, err)
		}
	}
}

func TestABadLineIsRefusedByNumberWithoutItsText(t *testing.T) {
	for line, want := range map[string]string{
		"hunter2":                          "line 2 is not NAME=value",
		"KEYSPLIT_PASSWORD: hunter2":       "line 2 is not NAME=value",
		`KEYSPLIT_PASSWORD="hunter2`:       "line 2, KEYSPLIT_PASSWORD: the quote is not closed",
		`KEYSPLIT_PASSWORD='a'#hunter2`:    "line 2, KEYSPLIT_PASSWORD: text follows",
		"KEYSPLIT_PASSWORD=hunter2 # or 3": "line 2, KEYSPLIT_PASSWORD: the #",
		"KEYSPLIT_BROKERS=a, #b":           "line 2, KEYSPLIT_BROKERS: the #",
		"KEYSPLIT_PASSWORD=hunter2\xe9":    "line 2, KEYSPLIT_PASSWORD: the value is not UTF-8",
		"hunter2='":                        "line 2: the quote",
		"K\x00E\x00":                       "UTF-16 with no byte-order mark",
	} {
		_, err := read(write(t, "KEYSPLIT_TOPIC=t\r\n"+line))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gave %v, want %q and no secret", line, err, want)
		}
	}
}

func TestTheEnvironmentOverridesTheFileUnlessItIsEmpty(t *testing.T) {
	cfg, err := read(write(t, "KEYSPLIT_TOPIC=a\nKEYSPLIT_CHOICES=3"), "KEYSPLIT_TOPIC=b", "KEYSPLIT_CHOICES=", "KEYSPLIT_ROUTER_SERVICE_HOST=10.0.0.1")
	if err != nil || cfg.Topic != "b" || cfg.Choices != 3 {
		t.Errorf("got %+v, %v", cfg, err)
	}
}

func FuzzAnyQuotedSecretSurvives(f *testing.F) {
	f.Add(`a$b #c\"'` + "`")
	f.Fuzz(func(t *testing.T, secret string) {
		if !utf8.ValidString(secret) || strings.ContainsAny(secret, "\r\n\ufffd") {
			t.Skip("not a line of text")
		}
		line := `KEYSPLIT_PASSWORD="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(secret) + `"`
		if vars, err := parseEnvFile(line, nil); err != nil || vars["KEYSPLIT_PASSWORD"] != secret {
			t.Fatalf("%q gave %q, %v", line, vars, err)
		}
	})
}

func FuzzNoErrorShowsASecret(f *testing.F) {
	f.Add([]byte("\ufeffexport KEYSPLIT_PERIOD='1h 2S' # c\r\nKEYSPLIT_BROKERS=a,b\nKEYSPLIT_TTL=1d"), `"`, " #")
	f.Fuzz(func(t *testing.T, file []byte, before, after string) {
		const secret = "s3cr3t-Zq9"
		text, err := decode(file)
		if err != nil || strings.ContainsAny(before, "\r\n") || strings.Contains(text+after, secret) {
			t.Skip("not a secret on its own line")
		}
		vars, err := parseEnvFile(text+"\nKEYSPLIT_PASSWORD="+before+secret+after, map[string]bool{"KEYSPLIT_PASSWORD": true})
		if err == nil {
			delete(vars, "KEYSPLIT_PASSWORD_FILE") // Random paths are not ours to open.
			err = Load(new(config), vars)
		}
		if err != nil && strings.Contains(err.Error(), secret) {
			t.Fatal(err)
		}
	})
}
