// Package settings fills and checks configuration structs, and describes them,
// all from their tags:
//
//	env         the name after KEYSPLIT_, or "-" for a field that is no setting
//	envDefault  the value of a field left zero
//	default     the words for a default that code derives
//	oneof       the allowed values, separated by spaces
//	secret      "true" for a value that is never shown and can come from a file
//	empty       "refuse" where an empty value must not mean the default; secrets imply it
//	never       "true" for a duration that can be given as never, which is [Never]
//	help        what the setting does
package settings

import (
	"fmt"
	"iter"
	"reflect"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"
)

// Prefix starts the name of every setting.
const Prefix = "KEYSPLIT_"

// Setting describes one field.
type Setting struct {
	Name    string
	Default string
	Help    string
	OneOf   []string
	Secret  bool

	envDefault  string
	refuseEmpty bool
	never       bool
}

// fileSuffix makes the name of the setting that gives a secret's file. A struct
// with a field of that name reads the file itself, as often as it likes.
const fileSuffix = "_FILE"

// Describe lists the settings of the struct that cfg points to, in order, with
// the file form of each secret.
func Describe(cfg any) []Setting {
	var all []Setting
	for s := range fields(reflect.ValueOf(cfg).Elem()) {
		all = append(all, s)
		if s.Secret && !hasField(cfg, s.Name+fileSuffix) {
			all = append(all, Setting{Name: s.Name + fileSuffix, Help: "A file that holds " + s.Name + ", read at the start."})
		}
	}
	return all
}

func describeAll(configs []any) []Setting {
	var all []Setting
	for _, cfg := range configs {
		all = append(all, Describe(cfg)...)
	}
	return all
}

func hasField(cfg any, name string) bool {
	for s := range fields(reflect.ValueOf(cfg).Elem()) {
		if s.Name == name {
			return true
		}
	}
	return false
}

// Resolve gives the zero fields of the struct that cfg points to their
// defaults, and applies the checks that tags and types imply.
func Resolve(cfg any) error {
	err := env.ParseWithOptions(cfg, env.Options{Environment: map[string]string{}, SetDefaultsForZeroValuesOnly: true})
	if err != nil {
		return fmt.Errorf("applying defaults: %w", err)
	}
	for s, v := range fields(reflect.ValueOf(cfg).Elem()) {
		if v := reflect.Indirect(v); v.CanInt() && v.Int() < 0 {
			return fmt.Errorf("%s is %v: it cannot be negative", s.Name, v.Interface())
		}
		if len(s.OneOf) == 0 || v.String() == "" {
			continue
		}
		i := slices.IndexFunc(s.OneOf, func(allowed string) bool { return fold(allowed) == fold(v.String()) })
		if i < 0 {
			return fmt.Errorf("%s is %.60q: use one of %s", s.Name, v.String(), strings.Join(s.OneOf, ", "))
		}
		v.SetString(s.OneOf[i])
	}
	return nil
}

var separators = strings.NewReplacer("-", "", "_", "", " ", "")

// fold makes "exactly once", "EXACTLY_ONCE" and "exactly-once" the same.
func fold(text string) string { return separators.Replace(strings.ToLower(text)) }

// fields walks the settings of a struct and of the structs inside it.
func fields(v reflect.Value) iter.Seq2[Setting, reflect.Value] {
	return func(yield func(Setting, reflect.Value) bool) {
		for f, value := range v.Fields() {
			name := f.Tag.Get("env")
			switch {
			case name == "" && f.IsExported() && value.Kind() == reflect.Struct:
				for s, inner := range fields(value) {
					if !yield(s, inner) {
						return
					}
				}
			case name != "" && name != "-":
				s := Setting{
					Name:    Prefix + name,
					Default: f.Tag.Get("envDefault") + f.Tag.Get("default"),
					Help:    f.Tag.Get("help"),
					OneOf:   strings.Fields(f.Tag.Get("oneof")),
					Secret:  f.Tag.Get("secret") == "true",

					envDefault:  f.Tag.Get("envDefault"),
					refuseEmpty: f.Tag.Get("empty") == "refuse",
					never:       f.Tag.Get("never") == "true",
				}
				if !yield(s, value) {
					return
				}
			}
		}
	}
}
