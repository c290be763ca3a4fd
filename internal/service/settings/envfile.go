package settings

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// The dotenv libraries expand $, which changes passwords, and quote the text
// that they cannot parse, which prints them. So the format is parsed here.

var (
	lineEnds   = strings.NewReplacer("\r\n", "\n", "\r", "\n")
	assignment = regexp.MustCompile(`^(?i:(?:export|set)[\s\p{Zs}]+)?([A-Za-z_][\w.-]*)[\s\p{Zs}]*=(.*)$`)
	// hashAfterSpace is where a shell would start a comment.
	hashAfterSpace = regexp.MustCompile(`\s#+(\S?)`)
	// quotes maps opening quotes to closing ones, a word processor's included.
	quotes = map[rune]rune{'"': '"', '\'': '\'', '“': '”', '‘': '’'}
)

// parseEnvFile reads NAME=value lines. An error gives the line's number and,
// for a setting, its name, but none of its value.
func parseEnvFile(text string, secrets map[string]bool) (map[string]string, error) {
	vars := map[string]string{}
	for i, line := range strings.Split(lineEnds.Replace(text), "\n") {
		// Files joined together have a byte-order mark at each joint.
		line = strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))
		if line == "" || line[0] == '#' {
			continue
		}
		parts := assignment.FindStringSubmatch(line)
		if parts == nil {
			return nil, fmt.Errorf("line %d is not NAME=value or a # comment", i+1)
		}
		name := parts[1]
		value, err := parseValue(parts[2], secrets[name])
		switch {
		case err != nil && strings.HasPrefix(name, Prefix):
			return nil, fmt.Errorf("line %d, %.80s: %w", i+1, name, err)
		case err != nil:
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		vars[name] = value
	}
	return vars, nil
}

func parseValue(text string, secret bool) (string, error) {
	if !utf8.ValidString(text) || strings.ContainsRune(text, utf8.RuneError) {
		return "", errors.New("the value is not UTF-8: save the file as UTF-8")
	}
	trimmed := strings.TrimSpace(text)
	if open, size := utf8.DecodeRuneInString(trimmed); quotes[open] != 0 {
		return parseQuoted(trimmed[size:], quotes[open])
	}
	hash := hashAfterSpace.FindStringSubmatchIndex(text)
	if hash == nil {
		return trimmed, nil
	}
	// "a, #b" may be two keys, and a password may hold anything.
	if wordFollows := hash[3] > hash[2]; wordFollows || secret {
		return "", errors.New("the # may start a comment or be part of the value: put the value in quotes")
	}
	return strings.TrimSpace(text[:hash[0]]), nil
}

// parseQuoted reads what follows an opening quote. As in a shell, a backslash
// escapes only within double quotes, and only the characters special there.
func parseQuoted(text string, end rune) (string, error) {
	var value strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		text = text[size:]
		switch {
		case r == end:
			if rest := strings.TrimSpace(text); rest != "" && rest[0] != '#' || strings.HasPrefix(text, "#") {
				return "", errors.New("text follows the closing quote: put the whole value in the other kind of quotes")
			}
			return value.String(), nil
		case r == '\\' && end == '"' && text != "" && strings.ContainsRune("\"\\$`", rune(text[0])):
			r, text = rune(text[0]), text[1:]
		}
		value.WriteRune(r)
	}
	return "", errors.New("the quote is not closed on its line")
}
