package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"broadside/internal/base/period"
)

const auto = "auto"

func boolSetting(key string, field func(*Config) *bool) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) error {
		on, ok := v.data.(bool)
		*field(p.cfg) = on
		if !ok {
			return v.mustBe("true or false")
		}
		return nil
	}}
}

func pathSetting(key string, field func(*Config) *string) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) (err error) {
		*field(p.cfg), err = p.path(v)
		return err
	}}
}

// autoPathSetting returns a setting for a path whose default is derived from another key.
func autoPathSetting(key string, field func(*Config) *string) setting {
	return autoSetting(key, func(c *Config) string { return *field(c) }, pathSetting(key, field).apply)
}

func durationSetting(key string, maximum time.Duration, field func(*Config) *time.Duration) setting {
	const minimum = time.Second
	return setting{key: key, show: func(c *Config) any { return period.Format(*field(c)) }, apply: func(p *parser, v value) error {
		text, err := v.trimmedText()
		if err != nil {
			return errors.New(`must be a time in quotes with its unit, such as "30s" or "5m"`)
		}
		d, err := period.Parse(text)
		*field(p.cfg) = d
		if err == nil && (d < minimum || d > maximum) {
			return fmt.Errorf("must be from %q to %q", period.Format(minimum), period.Format(maximum))
		}
		return err
	}}
}

// sizeSetting returns a setting for a size limit. The limit cannot be turned off, and cannot
// be 0.
func sizeSetting(key string, field func(*Config) *uint64) setting {
	return setting{key: key, show: func(c *Config) any { return showSize(*field(c)) }, apply: func(p *parser, v value) error {
		size, _, err := v.size("")
		*field(p.cfg) = size
		if err == nil && size == 0 {
			return errors.New("would keep everything out")
		}
		return err
	}}
}

// autoSetting returns a setting whose default is "auto". show must return "" for that default.
func autoSetting(key string, show func(*Config) string, apply func(*parser, value) error) setting {
	return setting{key: key, show: func(c *Config) any { return cmp.Or(show(c), auto) }, apply: func(p *parser, v value) error {
		if text, _ := v.trimmedText(); strings.EqualFold(text, auto) {
			return nil
		}
		return apply(p, v)
	}}
}

// emptyIfDefault returns "" if the given value equals the one that "auto" derives. A show
// function of autoSetting uses it, so that writing out the default does not count as a change.
func emptyIfDefault(given, derived string) string {
	if given == derived {
		return ""
	}
	return given
}

func enumSetting(key string, field func(*Config) *string, words ...string) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) error {
		word, _ := v.trimmedText()
		*field(p.cfg) = strings.ToLower(word)
		if !slices.Contains(words, *field(p.cfg)) {
			return fmt.Errorf(`must be "%s"`, strings.Join(words, `" or "`))
		}
		return nil
	}}
}

func intSetting(key string, maximum int64, field func(*Config) *int) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) error {
		n, _ := v.data.(int64)
		if n < 1 || n > maximum {
			return v.mustBe(fmt.Sprint("a whole number from 1 to ", maximum))
		}
		*field(p.cfg) = int(n)
		return nil
	}}
}
