package web

import (
	"net/http"
	"strings"

	"broadside/internal/content/repo"
)

const maxValidator = 200

// A Mark tells one content of a file from the next. The zero Mark matches none.
type Mark struct {
	Tag, Modified string
}

func validators(h http.Header) Mark { return Mark{h.Get("ETag"), h.Get("Last-Modified")} }

// contradicts reports whether two answers were about different contents. One that
// is partial or "not modified" need not repeat the time, and a cache may weaken a tag.
func (m Mark) contradicts(other Mark) bool {
	differ := func(a, b string) bool { return a != "" && b != "" && a != b }
	return differ(strings.TrimPrefix(m.Tag, "W/"), strings.TrimPrefix(other.Tag, "W/")) || differ(m.Modified, other.Modified)
}

// markOf gives no mark for a file that was written a moment ago. A time has whole
// seconds, and many servers make the tag from it and the size, so the file could
// change again and keep both.
func markOf(h http.Header) Mark {
	m := validators(h)
	age, known := fromDate(h, "Last-Modified")
	if m.Modified != "" && (!known || age.Abs() <= repo.ModTimeResolution) || len(m.Tag)+len(m.Modified) > maxValidator {
		return Mark{}
	}
	return m
}

func (m Mark) ask(h http.Header) {
	if m.Tag != "" {
		h.Set("If-None-Match", m.Tag)
	}
	if m.Modified != "" {
		h.Set("If-Modified-Since", m.Modified)
	}
}
