package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode"

	"broadside/certs"
	"broadside/internal/content/pattern"
)

// A setting is one key that the file may hold.
type setting struct {
	key     string
	apply   func(*parser, value) error
	show    func(*Config) any // returns the value, in a type that format accepts
	example string            // set only for a required key, which has no default
}

// settings returns every setting, in the order of a file: first the top-level keys, and then
// the keys of each section.
func settings() []setting {
	return slices.Concat([]setting{
		{key: "trust", apply: setTrust, show: func(c *Config) any { return toStrings(c.Trust) }, example: `["<the line in ca.pub>"]`},
		{key: "subscribe", apply: setSubscribe, show: func(c *Config) any { return toStrings(c.Subscribe) }, example: `["*"]`},
		{key: "on_update", apply: setOnUpdate, show: func(c *Config) any { return c.OnUpdate }},
	}, sourceSettings(), []setting{
		pathSetting("store.dir", func(c *Config) *string { return &c.Store.Dir }),
		{key: "store.quota", apply: setQuota, show: showQuota},
		{key: "store.reserve", apply: setReserve, show: showReserve},
	}, radioSettings(), []setting{
		{key: "status.socket", apply: setSocket, show: func(c *Config) any { return c.Status.Socket }},
	}, ipSettings(), tcpSettings(), calSettings(), erraSettings(), ndnSettings(), webshareSettings())
}

func findSetting(key string) (setting, bool) {
	for _, s := range settings() {
		if s.key == key {
			return s, true
		}
	}
	return setting{}, false
}

func isSection(key string) bool {
	return slices.ContainsFunc(settings(), func(s setting) bool { return strings.HasPrefix(s.key, key+".") })
}

func setTrust(p *parser, v value) (err error) {
	p.cfg.Trust, err = parseList(p, v, certs.ParseAuthority)
	if err == nil && len(p.cfg.Trust) == 0 {
		return errors.New("must list at least one CA, or no file could be accepted; add the line in ca.pub")
	}
	return err
}

func setSubscribe(p *parser, v value) (err error) {
	p.cfg.Subscribe, err = parseList(p, v, pattern.Parse)
	return err
}

func setOnUpdate(p *parser, v value) error {
	items, isList := v.data.([]any)
	if !isList {
		return errors.New(`must be a list of the program and each argument, as no shell splits it: on_update = ["/usr/local/bin/reload", "--quiet"]`)
	}
	for i, item := range items {
		text, err := value{data: item}.text()
		switch {
		case err != nil:
			return fmt.Errorf("item %d %w", i+1, err)
		case strings.Contains(text, "\x00"):
			return fmt.Errorf("item %d holds a zero byte", i+1)
		case i == 0 && (text == "" || strings.Contains(text, " ") && (!strings.Contains(text, "/") || strings.Contains(text, " -") || strings.Contains(text, " /"))):
			return errors.New(`the first item must be the program alone, and each argument an item of its own: ["program", "argument"]`)
		case i == 0 && strings.Contains(text, "/"):
			if text, err = p.path(value{data: text}); err != nil {
				return fmt.Errorf("the program's path: %w", err)
			}
		}
		p.cfg.OnUpdate = append(p.cfg.OnUpdate, text)
	}
	return nil
}

const noQuota = "none"

func setQuota(p *parser, v value) error {
	bytes, none, err := v.size(noQuota)
	p.cfg.Store.Quota = bytes
	if err == nil && bytes == 0 && !none {
		return fmt.Errorf("would keep every file out; write %q for no limit", noQuota)
	}
	return err
}

func showQuota(c *Config) any {
	if c.Store.Quota == 0 {
		return noQuota
	}
	return showSize(c.Store.Quota)
}

func setReserve(p *parser, v value) error {
	bytes, isAuto, err := v.size(auto)
	if !isAuto {
		p.cfg.Store.Reserve = &bytes
	}
	return err
}

func showReserve(c *Config) any {
	if c.Store.Reserve == nil {
		return auto
	}
	return showSize(*c.Store.Reserve)
}

// maxSocketPath leaves one byte for the terminating zero.
const maxSocketPath = len(syscall.RawSockaddrUnix{}.Path) - 1

func setSocket(p *parser, v value) (err error) {
	p.cfg.Status.Socket, err = p.path(v)
	if n := len(p.cfg.Status.Socket); n > maxSocketPath {
		return fmt.Errorf("the full path has %d bytes and a Unix socket's may have at most %d; choose a shorter one", n, maxSocketPath)
	}
	return err
}

// path returns v as an absolute path.
func (p *parser) path(v value) (string, error) {
	s, err := v.text()
	switch {
	case err != nil:
		return "", err
	case s == "":
		return "", errors.New("must be a path; remove the line to get the default")
	case strings.ContainsFunc(s, unicode.IsControl):
		return "", errors.New("holds a control character; put a path with backslashes in single quotes")
	case s != strings.TrimSpace(s):
		return "", errors.New("starts or ends with a space; remove it")
	case s[0] == '~' || s[0] == '$':
		return "", errors.New("~ and variables are not expanded; write the path in full")
	case filepath.IsAbs(s):
		return filepath.Clean(s), nil
	}
	return filepath.Join(p.dir, s), nil
}
