package cache

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The section numbers in this file are those of RFC 9111.

// maxSeconds is used in place of any longer time (1.2.2).
const maxSeconds = 1 << 31

// Key returns the normal form of a URL, under which it is cached and requested from neighbours.
func Key(u *url.URL) string {
	host := strings.ToLower(u.Host)
	if u.Scheme == "http" && u.Port() == "80" || u.Scheme == "https" && u.Port() == "443" || u.Port() == "" {
		host = strings.TrimSuffix(host, ":"+u.Port())
	}
	return u.Scheme + "://" + host + u.RequestURI()
}

// lowerCaseMembers is like split, but returns the members in lower case.
func lowerCaseMembers(h http.Header, name string) []string {
	all := split(h, name)
	for i := range all {
		all[i] = strings.ToLower(all[i])
	}
	return all
}

// split returns the members of a header field. It splits at the commas that are outside quotes.
func split(h http.Header, name string) (all []string) {
	for _, line := range h.Values(name) {
		quoted, escaped := false, false
		for _, member := range strings.FieldsFunc(line, func(r rune) bool {
			quoted = quoted != (r == '"' && !escaped)
			escaped = quoted && r == '\\' && !escaped
			return r == ',' && !quoted
		}) {
			all = append(all, strings.TrimSpace(member))
		}
	}
	return all
}

// Directives holds the directives of a Cache-Control field. If one is repeated, the first counts.
type Directives map[string]string

// ParseDirectives returns the Directives of a request or response.
func ParseDirectives(h http.Header) Directives {
	d := Directives{}
	for _, member := range lowerCaseMembers(h, "Cache-Control") {
		if name, value, _ := strings.Cut(member, "="); !d.Has(strings.TrimSpace(name)) {
			d[strings.TrimSpace(name)] = strings.Trim(value, `" `)
		}
	}
	if len(d) == 0 && slices.Contains(lowerCaseMembers(h, "Pragma"), "no-cache") {
		d["no-cache"] = ""
	}
	return d
}

// Has reports whether any of the named directives is present, with or without a value.
func (d Directives) Has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { _, ok := d[name]; return ok })
}

// Seconds parses a number of seconds. It returns 0 for text that is not a number.
func Seconds(text string) time.Duration {
	n, _ := strconv.ParseUint(text, 10, 64) // on overflow, this returns the largest value
	return time.Duration(min(n, maxSeconds)) * time.Second
}

// HasCredentials reports whether a request identifies its user. Besides the standard fields, it
// recognises the field names that APIs commonly use for credentials.
func HasCredentials(r *http.Request) bool {
	for name := range r.Header {
		for _, word := range []string{"cookie", "auth", "token", "key", "secret", "session"} {
			if strings.Contains(strings.ToLower(name), word) {
				return true
			}
		}
	}
	return r.URL.User != nil
}

// IsMarkedPrivate reports whether a response has the directive private or no-store. It searches the
// raw text, so that a misplaced quote or semicolon cannot hide either word.
func IsMarkedPrivate(h http.Header) bool {
	text := strings.ToLower(strings.Join(h.Values("Cache-Control"), ","))
	return strings.Contains(text, "private") || strings.Contains(text, "no-store")
}

// CheckStorable returns an error if a response to a GET must not be stored. It applies the rules
// for a shared cache (3), and some stricter ones.
func CheckStorable(status int, h http.Header) error {
	switch {
	case IsMarkedPrivate(h):
		return errors.New("it is marked private or no-store")
	case len(h.Values("Set-Cookie")) > 0:
		return errors.New("it sets a cookie")
	case slices.Contains(lowerCaseMembers(h, "Vary"), "*"):
		return errors.New("it differs for every request")
	}
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 410:
		return nil
	case 302, 303, 307:
		if ParseDirectives(h).Has("public", "max-age", "s-maxage") || h.Get("Expires") != "" {
			return nil
		}
	}
	return fmt.Errorf("its status is %d", status)
}

// lifetime returns how long a response is fresh (4.2.1). It uses only times from the origin's
// clock.
func lifetime(h http.Header) time.Duration {
	d := ParseDirectives(h)
	date, dateErr := http.ParseTime(h.Get("Date"))
	switch {
	case d.Has("no-cache"):
		return 0
	case d.Has("s-maxage"):
		return Seconds(d["s-maxage"])
	case d.Has("max-age"):
		return Seconds(d["max-age"])
	case dateErr != nil:
		return 0
	case len(h.Values("Expires")) > 0:
		expires, _ := http.ParseTime(h.Get("Expires")) // an invalid date counts as long past
		return max(0, expires.Sub(date))
	}
	if changed, err := http.ParseTime(h.Get("Last-Modified")); err == nil {
		return min(max(0, date.Sub(changed)/10), 24*time.Hour)
	}
	return 0
}

// Variant returns a hash of the request fields that the response's Vary field names (4.1).
// Accept-Encoding is left out, because CanAnswer checks it. The hash is stored and sent, so its
// input must never change.
func Variant(request, response http.Header) string {
	var lines []byte
	for _, name := range lowerCaseMembers(response, "Vary") {
		switch values := request.Values(name); {
		case name == "accept-encoding":
		case len(values) == 0:
			lines = fmt.Appendf(lines, "%s\n", name)
		default:
			lines = fmt.Appendf(lines, "%s:%s\n", name, strings.Join(values, ", "))
		}
	}
	if lines == nil {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256(lines))
}

// Accepts reports whether a request names a content coding as acceptable.
func Accepts(request http.Header, coding string) bool {
	return slices.ContainsFunc(lowerCaseMembers(request, "Accept-Encoding"), func(member string) bool {
		name, weight, weighted := strings.Cut(strings.ReplaceAll(member, " ", ""), ";q=")
		return name == coding && (!weighted || strings.Trim(weight, "0.") != "")
	})
}

// Coding returns the Content-Encoding, which is empty for none.
func (m *Meta) Coding() string {
	return strings.TrimPrefix(strings.Join(lowerCaseMembers(m.Header, "Content-Encoding"), ","), "identity")
}

// CanAnswer reports whether the response can answer a request, after it is decompressed from gzip
// if necessary.
func (m *Meta) CanAnswer(request http.Header) bool {
	coding := m.Coding()
	readable := coding == "" || Accepts(request, coding) || coding == "gzip" && !ParseDirectives(m.Header).Has("no-transform") && !ParseDirectives(request).Has("no-transform")
	return readable && m.Variant == Variant(request, m.Header)
}

// sameTag is the weak comparison of entity tags (RFC 9110, 8.8.3.2).
func sameTag(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }

// NotModified reports whether the conditions of a request show that the client already has this
// response (4.3.2).
func (m *Meta) NotModified(request http.Header) bool {
	if m.Status != http.StatusOK {
		return false
	}
	if tags, stored := split(request, "If-None-Match"), m.Header.Get("Etag"); tags != nil {
		return slices.ContainsFunc(tags, func(tag string) bool { return tag == "*" || stored != "" && sameTag(tag, stored) })
	}
	since, sinceErr := http.ParseTime(request.Get("If-Modified-Since"))
	changed, changedErr := http.ParseTime(cmp.Or(m.Header.Get("Last-Modified"), m.Header.Get("Date")))
	return sinceErr == nil && changedErr == nil && !changed.After(since)
}

// Differs reports whether the validators in a 304, or in a response to HEAD, belong to other
// content than this copy (4.3.4, 4.3.5).
func (m *Meta) Differs(response http.Header) bool {
	if tag, stored := response.Get("Etag"), m.Header.Get("Etag"); tag != "" && stored != "" {
		return !sameTag(tag, stored)
	}
	changed, stored := response.Get("Last-Modified"), m.Header.Get("Last-Modified")
	return changed != "" && stored != "" && changed != stored
}

// Fresh reports whether the copy may be used without asking the origin.
func (e *Entry) Fresh() bool {
	// The monotonic clock stops while a laptop sleeps, so the wall clock is used to find that time.
	// If the wall clock is wrong, the only cost is an extra validation.
	slept := max(0, time.Now().Round(0).Sub(e.since.Round(0))-e.TimeHeld())
	return !e.AgeIsEstimate && slept < lifetime(e.Header)-e.Age()
}

// Usable reports whether the copy may be used while the origin cannot be reached (4.2.4).
func (e *Entry) Usable() bool {
	return e.Fresh() || !ParseDirectives(e.Header).Has("no-cache", "must-revalidate", "proxy-revalidate", "s-maxage")
}
