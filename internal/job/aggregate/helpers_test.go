package aggregate

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/partial"
)

// failer is what testing.TB and rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func parse(t failer, text string) partial.Aggregate {
	t.Helper()
	a, err := Parse(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return a
}

func stateOf(t failer, a partial.Aggregate, values ...string) partial.State {
	t.Helper()
	s := a.New()
	for _, v := range values {
		if err := s.Add(kgo.StringRecord(v)); err != nil {
			t.Fatalf("%s: %v", v, err)
		}
	}
	return s
}

func decoded(t failer, a partial.Aggregate, text string) partial.State {
	t.Helper()
	s, err := a.Decode([]byte(text))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return s
}

func textOf(t failer, appendTo func([]byte) ([]byte, error)) string {
	t.Helper()
	b, err := appendTo(nil)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return string(b)
}

func wantResult(t failer, s partial.State, want string) {
	t.Helper()
	if got := textOf(t, s.Result); got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

// wantError also checks that the error is fit for a log line or a header.
func wantError(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want one with %q", err, want)
	} else if text := err.Error(); len(text) > 400 || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' }) {
		t.Errorf("the error is long or has control characters: %q", text)
	}
}
