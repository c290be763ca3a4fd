package settings

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"github.com/caarlos0/env/v11"
)

// Environment returns the variables of environ on top of those in envFile,
// which may be empty. The known configurations say which names are secrets.
func Environment(environ []string, envFile string, known ...any) (map[string]string, error) {
	vars := map[string]string{}
	if envFile != "" {
		secrets := map[string]bool{}
		for _, s := range describeAll(known) {
			secrets[s.Name] = s.Secret
		}
		text, err := readText(envFile)
		if err == nil {
			vars, err = parseEnvFile(text, secrets)
		}
		if err != nil {
			return nil, fmt.Errorf("--env-file %s: %w", envFile, err)
		}
	}
	for name, value := range env.ToMap(environ) {
		// Templates leave empty variables behind, which must not undo the file.
		if _, inFile := vars[name]; !inFile || strings.TrimSpace(value) != "" {
			vars[name] = unquote(value)
		}
	}
	return vars, nil
}

// unquote drops one pair of quotes around a whole value, which docker run
// --env-file and cmd.exe pass on.
func unquote(value string) string {
	for open, end := range quotes {
		inner, opened := strings.CutPrefix(strings.TrimSpace(value), string(open))
		if inner, closed := strings.CutSuffix(inner, string(end)); opened && closed && !strings.ContainsRune(inner, end) {
			return inner
		}
	}
	return value
}

// Load sets the fields of the struct that cfg points to from vars. A name that
// is in none of the known configurations is an error: it is likely a misspelt
// setting, and carrying on would use the default in silence.
func Load(cfg any, vars map[string]string, known ...any) error {
	if err := checkNames(vars, describeAll(append([]any{cfg}, known...))); err != nil {
		return err
	}
	for s, v := range fields(reflect.ValueOf(cfg).Elem()) {
		var err error
		if s.Secret {
			err = loadSecret(s.Name, v, vars, !hasField(cfg, s.Name+fileSuffix))
		} else if text, given := vars[s.Name]; given {
			err = load(s, v, strings.TrimSpace(text))
		}
		if err != nil {
			return err
		}
	}
	return Resolve(cfg)
}

func load(s Setting, v reflect.Value, text string) error {
	switch never := strings.EqualFold(text, "never"); {
	case never && s.never:
		text = Never.String()
	case never && s.Default == "never":
		text = "0"
	}
	if text != "" {
		if err := set(v, text); err != nil {
			return fmt.Errorf("%s is %.60q: %w", s.Name, text, err)
		}
	}
	if text == "" || v.Kind() == reflect.Slice && v.Len() == 0 {
		if s.refuseEmpty {
			return fmt.Errorf("%s is empty: give it a value, or unset it to use %s", s.Name, s.Default)
		}
		return nil
	}
	// A field left zero takes its default, so only a pointer can be given a zero.
	if fallback := reflect.New(v.Type()).Elem(); v.IsZero() && s.envDefault != "" && set(fallback, s.envDefault) == nil && !fallback.IsZero() {
		return fmt.Errorf("%s cannot be %.60s: give another value, or unset it to use %s", s.Name, text, s.Default)
	}
	return nil
}

// loadSecret keeps a secret's spaces, and drops only the line ending that tools add.
func loadSecret(name string, v reflect.Value, vars map[string]string, readFile bool) error {
	text, given := vars[name]
	text = strings.TrimRight(text, "\r\n")
	path, fileGiven := vars[name+fileSuffix]
	path = strings.TrimSpace(path)
	switch {
	case text != "" && path != "":
		return fmt.Errorf("%s and %s are both set: give one", name, name+fileSuffix)
	case text != "":
		v.SetString(text)
	case path != "" && readFile:
		secret, err := ReadSecret(name+fileSuffix, path)
		v.SetString(secret)
		return err
	case path == "" && (given || fileGiven):
		// A secret that failed to arrive must not turn a protection off.
		if !given {
			name += fileSuffix
		}
		return fmt.Errorf("%s is empty: give it a value, or unset it", name)
	}
	return nil
}

// set parses one value. It goes through a struct of one field so that an error
// can be tied to the setting's name, where env reports the Go field's.
func set(v reflect.Value, text string) error {
	var hint string
	switch v.Interface().(type) {
	case time.Duration, *time.Duration:
		d, err := ParseDuration(text)
		if err != nil {
			return err
		}
		text = d.String()
	case int, int64:
		hint = "give a whole number, in digits only"
	case bool:
		text, hint = strings.ToLower(text), "use true or false"
		if word, ok := map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}[text]; ok {
			text = word
		}
	}
	one := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "Value", Type: v.Type(), Tag: `env:"V"`}}))
	if err := env.ParseWithOptions(one.Interface(), env.Options{Environment: map[string]string{"V": text}}); err != nil {
		if hint != "" {
			return errors.New(hint)
		}
		if parse, ok := errors.AsType[env.ParseError](err); ok {
			return parse.Err
		}
		return err
	}
	v.Set(one.Elem().Field(0))
	if list, ok := reflect.TypeAssert[[]string](v); ok {
		for i := range list {
			list[i] = strings.TrimSpace(list[i])
		}
		v.Set(reflect.ValueOf(slices.DeleteFunc(list, func(item string) bool { return item == "" })))
	}
	return nil
}

// notOurs matches the test suite's variables, and those that Kubernetes injects
// for a Service whose name starts with keysplit.
var notOurs = regexp.MustCompile(`^KEYSPLIT_TEST_|_SERVICE_(HOST|PORT)|_PORT(_\d+_(TCP|UDP).*)?$`)

func checkNames(vars map[string]string, known []Setting) error {
	for _, name := range slices.Sorted(maps.Keys(vars)) {
		upper := strings.ToUpper(name[:min(len(name), 80)])
		if !strings.HasPrefix(upper, Prefix) || notOurs.MatchString(name) || slices.ContainsFunc(known, func(s Setting) bool { return s.Name == name }) {
			continue
		}
		nearest := slices.MinFunc(known, func(a, b Setting) int {
			return levenshtein.ComputeDistance(upper, a.Name) - levenshtein.ComputeDistance(upper, b.Name)
		})
		return fmt.Errorf("%.80q is not a setting: did you mean %s?", name, nearest.Name)
	}
	return nil
}
