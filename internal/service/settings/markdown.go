package settings

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	settingName = regexp.MustCompile(Prefix + `[A-Z_]+`)
	cellEscapes = strings.NewReplacer("|", `\|`, "<", "&lt;", "*", `\*`)
)

// Table describes settings as a Markdown table.
func Table(list []Setting) string {
	var b strings.Builder
	b.WriteString("| Name | Default | Meaning |\n|---|---|---|\n")
	for _, s := range list {
		fallback := cellEscapes.Replace(s.Default)
		if s.Default != "" && !strings.Contains(s.Default, " ") {
			fallback = "`" + s.Default + "`"
		}
		meaning := settingName.ReplaceAllString(cellEscapes.Replace(s.Help), "`$0`")
		if len(s.OneOf) > 0 {
			meaning += " One of `" + strings.Join(s.OneOf, "`, `") + "`."
		}
		fmt.Fprintf(&b, "| `%s` | %s | %s |\n", s.Name, fallback, meaning)
	}
	return b.String()
}
