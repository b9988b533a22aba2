package web

import (
	"net/http"
	"strings"

	"broadside/internal/content/repo"
)

const maxValidatorSize = 200

// A Validator identifies one content of a file, so that a change can be detected. On a web server
// it is the ETag and Last-Modified headers. The zero Validator matches no content.
type Validator struct {
	Tag, Modified string
}

func validatorOf(h http.Header) Validator { return Validator{h.Get("ETag"), h.Get("Last-Modified")} }

// contradicts reports whether two validators must belong to different contents. It ignores a
// missing field, because a partial or "not modified" response need not repeat the time. It ignores
// the "W/" prefix, because a cache may turn a strong tag into a weak one.
func (v Validator) contradicts(other Validator) bool {
	differ := func(a, b string) bool { return a != "" && b != "" && a != b }
	return differ(strings.TrimPrefix(v.Tag, "W/"), strings.TrimPrefix(other.Tag, "W/")) || differ(v.Modified, other.Modified)
}

// reliableValidator returns the validator in h, or the zero Validator if the file was written only
// a moment ago. The time has whole seconds, and many servers compute the tag from the time and the
// size. Such a file could therefore change again and keep both.
func reliableValidator(h http.Header) Validator {
	v := validatorOf(h)
	age, known := sinceDateHeader(h, "Last-Modified")
	if v.Modified != "" && (!known || age.Abs() <= repo.ModTimeResolution) || len(v.Tag)+len(v.Modified) > maxValidatorSize {
		return Validator{}
	}
	return v
}

func (v Validator) setConditionalHeaders(h http.Header) {
	if v.Tag != "" {
		h.Set("If-None-Match", v.Tag)
	}
	if v.Modified != "" {
		h.Set("If-Modified-Since", v.Modified)
	}
}
