package settings

import (
	"errors"
	"math"
	"regexp"
	"strings"
	"time"
)

// Never is the duration of a setting that is given as never.
const Never time.Duration = math.MaxInt64

var (
	capitalM        = regexp.MustCompile(`M([^sS]|$)`)
	spaceBesideUnit = regexp.MustCompile(`(\d)\s+([a-z])|([a-z])\s+(\d)`)
	leadingDays     = regexp.MustCompile(`^([\d.]+)d(\d.*)?$`)

	errDuration = errors.New("give a duration with its unit, such as 500ms, 5s, 10m, 1h or 7d")
)

// ParseDuration reads a duration as every setting does. Beyond what
// [time.ParseDuration] takes, it takes 5S, 1h 30m, 7d and 1d12h.
func ParseDuration(text string) (time.Duration, error) {
	if capitalM.MatchString(text) {
		return 0, errors.New("a capital M could mean minutes or months: give a duration with its unit, m for minutes or d for days")
	}
	text = spaceBesideUnit.ReplaceAllString(strings.ToLower(strings.TrimSpace(text)), "$1$2$3$4")
	var days time.Duration
	if parts := leadingDays.FindStringSubmatch(text); parts != nil {
		hours, err := time.ParseDuration(parts[1] + "h")
		if err != nil || hours > Never/24 {
			return 0, errDuration
		}
		days, text = 24*hours, "0s"+parts[2]
	}
	rest, err := time.ParseDuration(text)
	if err != nil || rest > Never-days {
		return 0, errDuration
	}
	return days + rest, nil
}
