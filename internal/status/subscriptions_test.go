package status

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"broadside/internal/content/pattern"
)

func FuzzReadPattern(f *testing.F) {
	f.Add("pattern=maps%2Fuk", "")
	f.Add("", `{"pattern": "fuel/*.gpx"}`)
	f.Fuzz(func(t *testing.T, query, body string) {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.URL.RawQuery = query
		if p, err := readPattern(httptest.NewRecorder(), r); err == nil {
			if again, err := pattern.Parse(p.String()); err != nil || again.String() != p.String() {
				t.Fatalf("%q would not be read back from the store: %v", p, err)
			}
		}
	})
}
