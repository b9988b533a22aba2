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
	"broadside/internal/want"
)

// A setting is one key that the file may hold.
type setting struct {
	key     string
	apply   func(*parser, value) error
	example string // only for a key with no default
}

func settings() []setting {
	return []setting{
		{key: "trust", apply: setTrust, example: `["<the line in ca.pub>"]`},
		{key: "subscribe", apply: setSubscribe, example: `["*"]`},
		{key: "store.dir", apply: setStoreDir},
		{key: "radio.interface", apply: setInterface},
		{key: "radio.mode", apply: setMode},
		{key: "radio.channel", apply: setChannel},
		{key: "radio.country", apply: setCountry},
		{key: broadcastRateKey, apply: setBroadcastRate},
		{key: "radio.ssid", apply: setSSID},
		{key: "radio.bssid", apply: setBSSID},
		{key: "radio.ethertype", apply: setEtherType},
		{key: "status.socket", apply: setSocket},
	}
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
	p.cfg.Trust, err = list(p, v, certs.ParseAuthority)
	if err == nil && len(p.cfg.Trust) == 0 {
		return errors.New("must list at least one CA, or no file could be accepted; add the line in ca.pub")
	}
	return err
}

func setSubscribe(p *parser, v value) (err error) {
	p.cfg.Subscribe, err = list(p, v, want.Parse)
	return err
}

func setStoreDir(p *parser, v value) (err error) {
	p.cfg.Store.Dir, err = p.path(v)
	return err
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
