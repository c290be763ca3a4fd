package settings

import (
	"fmt"
	"strings"
)

// Help describes the settings of the given configurations for a terminal.
func Help(configs ...any) string {
	var b strings.Builder
	for _, cfg := range configs {
		for _, s := range Describe(cfg) {
			b.WriteString("  " + s.Name)
			if len(s.OneOf) > 0 {
				b.WriteString("=" + strings.Join(s.OneOf, "|"))
			}
			if s.Default != "" {
				fmt.Fprintf(&b, "  (default: %s)", s.Default)
			}
			b.WriteString("\n" + wrap(s.Help, "      ", 80))
		}
	}
	return strings.TrimRight(b.String(), "\n")
}

func wrap(text, indent string, width int) string {
	var b strings.Builder
	line := indent
	for word := range strings.FieldsSeq(text) {
		if line != indent && len(line)+len(word) > width {
			b.WriteString(strings.TrimRight(line, " ") + "\n")
			line = indent
		}
		line += word + " "
	}
	return b.String() + strings.TrimRight(line, " ") + "\n"
}
