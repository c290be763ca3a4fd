package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnalyzeTakesTheOrderFromTheSettingsUnlessAFlagGivesIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "export")
	if err := os.WriteFile(path, []byte(`{"tenant":"acme","user":7}`), 0o600); err != nil {
		t.Fatal(err)
	}
	for flag, want := range map[string]string{"": "value:user", "key": "key"} {
		out, err := execute(t, "KEYSPLIT_ORDER_BY=value:user", "analyze", "--keys", path, "--key-field", "tenant", "--order-by", flag, "--json")
		if err != nil || !strings.Contains(out, `"order_by": "`+want+`"`) || !strings.Contains(out, `"text": "acme"`) {
			t.Errorf("%v\n%s", err, out)
		}
	}
}
