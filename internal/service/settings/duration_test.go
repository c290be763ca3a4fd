package settings

import (
	"strings"
	"testing"
	"time"
)

func TestDurationsAreReadOneWay(t *testing.T) {
	for text, want := range map[string]time.Duration{"1d": 24 * time.Hour, "1D 12H": 36 * time.Hour, "1.5d": 36 * time.Hour, "5Ms": 5 * time.Millisecond, "0": 0} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("%q is %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{"1M": "months", "1H5M": "months", "1d5": "unit", "d": "unit", "999999d": "unit", "106751d24h": "unit", "never": "unit"} {
		if _, err := ParseDuration(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q in it", text, err, want)
		}
	}
}

func TestNeverIsTakenOnlyWhereItMeansSomething(t *testing.T) {
	var cfg struct {
		Idle   time.Duration `env:"IDLE" envDefault:"30s" never:"true"`
		TTL    time.Duration `env:"TTL" default:"never"`
		Period time.Duration `env:"PERIOD"`
	}
	if err := Load(&cfg, map[string]string{"KEYSPLIT_IDLE": "Never", "KEYSPLIT_TTL": "never"}); err != nil || cfg.Idle != Never || cfg.TTL != 0 {
		t.Errorf("got %+v, %v", cfg, err)
	}
	if err := Load(&cfg, map[string]string{"KEYSPLIT_PERIOD": "never"}); err == nil {
		t.Error("a period of never was taken")
	}
}
