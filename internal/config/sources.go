package config

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"broadside/internal/base/period"
	"broadside/internal/content/importer/web"
)

const (
	maxSources  = 16
	minInterval = time.Second
	maxInterval = 7 * period.Day
)

// Polling holds the keys for the repositories that a device polls, to get files without the
// radio.
type Polling struct {
	Sources      []Source
	PollInterval time.Duration
}

// A Source is a repository on a web server, or else in a folder.
type Source struct {
	URL *url.URL
	Dir string // an absolute path; set only if URL is nil
}

// String returns the folder or the URL, without any secrets that the URL holds.
func (s Source) String() string {
	if s.URL == nil {
		return s.Dir
	}
	return web.Redact(s.URL)
}

func defaultPolling() Polling { return Polling{PollInterval: 5 * time.Minute} }

func sourceSettings() []setting {
	return []setting{
		{key: "sources", apply: setSources, show: func(c *Config) any { return toStrings(c.Polling.Sources) }},
		{key: "poll_interval", apply: setPollInterval, show: func(c *Config) any { return period.Format(c.Polling.PollInterval) }},
	}
}

func setSources(p *parser, v value) (err error) {
	p.cfg.Polling.Sources, err = parseList(p, v, p.source)
	if len(p.cfg.Polling.Sources) > maxSources {
		return fmt.Errorf("may have at most %d items; several providers can use one repository", maxSources)
	}
	return err
}

// source parses one item of sources. It does not accept a bare name as a folder. A mistyped
// URL would then look like a missing folder, and the user would get no warning, because a
// missing folder is not an error.
func (p *parser) source(text string) (s Source, err error) {
	switch {
	case web.IsURL(text):
		s.URL, err = web.Parse(text)
	case filepath.IsAbs(text), strings.HasPrefix(text, "."), strings.HasPrefix(text, "~"):
		s.Dir, err = p.path(value{data: text})
	default:
		err = errors.New("must be an address that starts with https:// or http://, or a folder that starts with / or ./")
	}
	return s, err
}

func setPollInterval(p *parser, v value) error {
	text, err := v.trimmedText()
	if err != nil {
		return errors.New(`must be a time in quotes with its unit, such as "30s" or "5m"`)
	}
	interval, err := period.Parse(text)
	if err == nil && (interval < minInterval || interval > maxInterval) {
		return fmt.Errorf(`must be from %q to %q; to poll nothing, leave out sources`, period.Format(minInterval), period.Format(maxInterval))
	}
	p.cfg.Polling.PollInterval = interval
	return err
}

var (
	// userAndPassword matches from a URL's scheme, or else from a word with a colon, up to the
	// last @.
	userAndPassword = regexp.MustCompile(`(?s)(://).*@|[^\s"'\[:]*:(?:[^/]|/[^/]).*@`)
	query           = regexp.MustCompile(`(?s)(:/[^?]*\?).+|(\?)\w+=.*`)
)

// hideSecrets hides the user, the password and the query of any URL in s, even a mistyped one.
func hideSecrets(s string) string {
	return query.ReplaceAllString(userAndPassword.ReplaceAllString(s, "${1}"+web.Hidden+"@"), "${1}${2}"+web.Hidden)
}
