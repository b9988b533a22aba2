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

func flagSetting(key string, field func(*Config) *bool) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) error {
		on, ok := v.data.(bool)
		*field(p.cfg) = on
		if !ok {
			return v.notAllowed("true or false")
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

// autoPathSetting is for a path that by default follows another key.
func autoPathSetting(key string, field func(*Config) *string) setting {
	return autoSetting(key, func(c *Config) string { return *field(c) }, pathSetting(key, field).apply)
}

func timeSetting(key string, most time.Duration, field func(*Config) *time.Duration) setting {
	const least = time.Second
	return setting{key: key, show: func(c *Config) any { return period.Format(*field(c)) }, apply: func(p *parser, v value) error {
		text, err := v.word()
		if err != nil {
			return errors.New(`must be a time in quotes with its unit, such as "30s" or "5m"`)
		}
		d, err := period.Parse(text)
		*field(p.cfg) = d
		if err == nil && (d < least || d > most) {
			return fmt.Errorf("must be from %q to %q", period.Format(least), period.Format(most))
		}
		return err
	}}
}

// sizeSetting is for a bound that cannot be lifted.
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

// autoSetting is for a key whose default is "auto", for which show gives "".
func autoSetting(key string, show func(*Config) string, apply func(*parser, value) error) setting {
	return setting{key: key, show: func(c *Config) any { return cmp.Or(show(c), auto) }, apply: func(p *parser, v value) error {
		if text, _ := v.word(); strings.EqualFold(text, auto) {
			return nil
		}
		return apply(p, v)
	}}
}

// unless is for a show of autoSetting: to spell out what "auto" gives is no change.
func unless(given, derived string) string {
	if given == derived {
		return ""
	}
	return given
}

func wordSetting(key string, field func(*Config) *string, words ...string) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) error {
		word, _ := v.word()
		*field(p.cfg) = strings.ToLower(word)
		if !slices.Contains(words, *field(p.cfg)) {
			return fmt.Errorf(`must be "%s"`, strings.Join(words, `" or "`))
		}
		return nil
	}}
}

func countSetting(key string, most int64, field func(*Config) *int) setting {
	return setting{key: key, show: func(c *Config) any { return *field(c) }, apply: func(p *parser, v value) error {
		n, _ := v.data.(int64)
		if n < 1 || n > most {
			return v.notAllowed(fmt.Sprint("a whole number from 1 to ", most))
		}
		*field(p.cfg) = int(n)
		return nil
	}}
}
