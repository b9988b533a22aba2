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

// maxSeconds stands for any longer time (1.2.2).
const maxSeconds = 1 << 31

// Key returns the form of a URL that is stored and asked for.
func Key(u *url.URL) string {
	host := strings.ToLower(u.Host)
	if u.Scheme == "http" && u.Port() == "80" || u.Scheme == "https" && u.Port() == "443" || u.Port() == "" {
		host = strings.TrimSuffix(host, ":"+u.Port())
	}
	return u.Scheme + "://" + host + u.RequestURI()
}

// members is split in lower case.
func members(h http.Header, name string) []string {
	all := split(h, name)
	for i := range all {
		all[i] = strings.ToLower(all[i])
	}
	return all
}

// split cuts a field at the commas that are outside quotes.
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

// Directives are those of Cache-Control. Of a repeated one, the first counts.
type Directives map[string]string

// Control returns the Directives of a request or response.
func Control(h http.Header) Directives {
	d := Directives{}
	for _, member := range members(h, "Cache-Control") {
		if name, value, _ := strings.Cut(member, "="); !d.Has(strings.TrimSpace(name)) {
			d[strings.TrimSpace(name)] = strings.Trim(value, `" `)
		}
	}
	if len(d) == 0 && slices.Contains(members(h, "Pragma"), "no-cache") {
		d["no-cache"] = ""
	}
	return d
}

// Has reports whether any of them is there, with or without a value.
func (d Directives) Has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { _, ok := d[name]; return ok })
}

// Seconds parses a number of them. What is none gives 0.
func Seconds(text string) time.Duration {
	n, _ := strconv.ParseUint(text, 10, 64) // the largest, on overflow
	return time.Duration(min(n, maxSeconds)) * time.Second
}

// Personal reports whether a request says who makes it. Besides the standard fields,
// it goes by the names that APIs give to theirs.
func Personal(r *http.Request) bool {
	for name := range r.Header {
		for _, word := range []string{"cookie", "auth", "token", "key", "secret", "session"} {
			if strings.Contains(strings.ToLower(name), word) {
				return true
			}
		}
	}
	return r.URL.User != nil
}

// Confidential reports whether the origin has said that a response is not for others.
// It looks at the text, so that a misplaced quote or semicolon hides neither word.
func Confidential(h http.Header) bool {
	text := strings.ToLower(strings.Join(h.Values("Cache-Control"), ","))
	return strings.Contains(text, "private") || strings.Contains(text, "no-store")
}

// Storable says why a shared cache may not store a response to a GET (3), or why this one does not.
func Storable(status int, h http.Header) error {
	switch {
	case Confidential(h):
		return errors.New("it is marked private or no-store")
	case len(h.Values("Set-Cookie")) > 0:
		return errors.New("it sets a cookie")
	case slices.Contains(members(h, "Vary"), "*"):
		return errors.New("it differs for every request")
	}
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 410:
		return nil
	case 302, 303, 307:
		if Control(h).Has("public", "max-age", "s-maxage") || h.Get("Expires") != "" {
			return nil
		}
	}
	return fmt.Errorf("its status is %d", status)
}

// lifetime is for how long a response is fresh (4.2.1). Only the origin's clock has a part in it.
func lifetime(h http.Header) time.Duration {
	d := Control(h)
	date, undated := http.ParseTime(h.Get("Date"))
	switch {
	case d.Has("no-cache"):
		return 0
	case d.Has("s-maxage"):
		return Seconds(d["s-maxage"])
	case d.Has("max-age"):
		return Seconds(d["max-age"])
	case undated != nil:
		return 0
	case len(h.Values("Expires")) > 0:
		expires, _ := http.ParseTime(h.Get("Expires")) // the distant past, if it is no date
		return max(0, expires.Sub(date))
	}
	if changed, err := http.ParseTime(h.Get("Last-Modified")); err == nil {
		return min(max(0, date.Sub(changed)/10), 24*time.Hour)
	}
	return 0
}

// Variant returns a hash of the request's fields that the response varies by (4.1).
// Accept-Encoding is left to Suits. The hash is stored and sent, so its input is a format.
func Variant(request, response http.Header) string {
	var lines []byte
	for _, name := range members(response, "Vary") {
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
	return slices.ContainsFunc(members(request, "Accept-Encoding"), func(member string) bool {
		name, weight, weighted := strings.Cut(strings.ReplaceAll(member, " ", ""), ";q=")
		return name == coding && (!weighted || strings.Trim(weight, "0.") != "")
	})
}

// Coding returns the Content-Encoding, which is empty for none.
func (m *Meta) Coding() string {
	return strings.TrimPrefix(strings.Join(members(m.Header, "Content-Encoding"), ","), "identity")
}

// Suits reports whether the response can answer a request, if need be once gzip is undone.
func (m *Meta) Suits(request http.Header) bool {
	coding := m.Coding()
	readable := coding == "" || Accepts(request, coding) || coding == "gzip" && !Control(m.Header).Has("no-transform") && !Control(request).Has("no-transform")
	return readable && m.Variant == Variant(request, m.Header)
}

// sameTag is the weak comparison of entity tags (RFC 9110, 8.8.3.2).
func sameTag(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }

// NotModified reports whether a request's conditions say that its client has the response (4.3.2).
func (m *Meta) NotModified(request http.Header) bool {
	if m.Status != http.StatusOK {
		return false
	}
	if tags, own := split(request, "If-None-Match"), m.Header.Get("Etag"); tags != nil {
		return slices.ContainsFunc(tags, func(tag string) bool { return tag == "*" || own != "" && sameTag(tag, own) })
	}
	since, unasked := http.ParseTime(request.Get("If-Modified-Since"))
	changed, unknown := http.ParseTime(cmp.Or(m.Header.Get("Last-Modified"), m.Header.Get("Date")))
	return unasked == nil && unknown == nil && !changed.After(since)
}

// Differs reports whether the validators of a 304, or of an answer to HEAD, are those of
// other content (4.3.4, 4.3.5).
func (m *Meta) Differs(response http.Header) bool {
	if tag, own := response.Get("Etag"), m.Header.Get("Etag"); tag != "" && own != "" {
		return !sameTag(tag, own)
	}
	changed, own := response.Get("Last-Modified"), m.Header.Get("Last-Modified")
	return changed != "" && own != "" && changed != own
}

// Fresh reports whether the copy may be used without asking the origin.
func (e *Entry) Fresh() bool {
	// The monotonic clock stands while a laptop sleeps. A wrong wall clock only costs a validation.
	slept := max(0, time.Now().Round(0).Sub(e.since.Round(0))-e.Held())
	return !e.Unsure && slept < lifetime(e.Header)-e.Age()
}

// Usable reports whether the copy may be used while the origin is out of reach (4.2.4).
func (e *Entry) Usable() bool {
	return e.Fresh() || !Control(e.Header).Has("no-cache", "must-revalidate", "proxy-revalidate", "s-maxage")
}
