package config

import (
	"fmt"
	"strings"
	"unicode"
)

// A literal is a value that is shown as it is, without quotes.
type literal string

// String returns the configuration as an equivalent TOML file that lists every key.
func (c *Config) String() string {
	var b strings.Builder
	base := defaults()
	lastSection := ""
	for _, s := range settings() {
		key := s.key
		if section, rest, ok := strings.Cut(key, "."); ok {
			key = rest
			if section != lastSection {
				fmt.Fprintf(&b, "\n[%s]\n", section)
			}
			lastSection = section
		}
		text := format(s.show(c))
		if s.example == "" && text == format(s.show(base)) {
			text += "  # the default"
		}
		fmt.Fprintf(&b, "%s = %s\n", key, text)
	}
	return b.String()
}

// Differences returns the keys whose values differ between a and b.
func Differences(a, b *Config) (keys []string) {
	for _, s := range settings() {
		if format(s.show(a)) != format(s.show(b)) {
			keys = append(keys, s.key)
		}
	}
	return keys
}

// format returns v in TOML's syntax. v is a string, a list of strings, a number, a boolean or
// a literal.
func format(v any) string {
	switch v := v.(type) {
	case string:
		return quote(v)
	case []string:
		items := make([]string, len(v))
		for i, item := range v {
			items[i] = quote(item)
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	return fmt.Sprint(v)
}

// quote returns s as a TOML string. strconv.Quote will not do, because it uses escapes that
// TOML does not have.
func quote(s string) string {
	var b strings.Builder
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b.WriteString(`\` + string(r))
		case unicode.IsPrint(r):
			b.WriteRune(r)
		default:
			fmt.Fprintf(&b, `\U%08X`, r)
		}
	}
	return `"` + b.String() + `"`
}

func toStrings[T fmt.Stringer](values []T) (all []string) {
	for _, v := range values {
		all = append(all, v.String())
	}
	return all
}
