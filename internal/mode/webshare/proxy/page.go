package proxy

import (
	"errors"
	"fmt"
	"html"
	"net/http"
	"strings"
)

// A page is an error page that the proxy itself serves.
type page struct {
	status  int
	title   string
	reasons []string
	next    string
}

const pageHTML = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>%[1]s</title>
<style>
:root { color-scheme: light dark }
body { font: 1.1rem/1.5 system-ui, sans-serif; max-width: 38rem; margin: 10vh auto; padding: 0 1.2rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.2 }
small { opacity: .7 }
</style>
<h1>%[1]s</h1>
<p><code>%[2]s</code></p>
<ul>
%[3]s</ul>
<p>%[4]s</p>
<p><small>Broadside web sharing</small></p>
</html>
`

func (p page) write(w http.ResponseWriter, r *http.Request) {
	var reasons strings.Builder
	for _, reason := range p.reasons {
		fmt.Fprintf(&reasons, "<li>%s</li>\n", html.EscapeString(reason))
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(p.status)
	fmt.Fprintf(w, pageHTML, html.EscapeString(p.title), html.EscapeString(r.URL.Redacted()), &reasons, html.EscapeString(p.next))
}

func sentence(err error) string {
	text := err.Error()
	return strings.ToUpper(text[:min(1, len(text))]) + text[min(1, len(text)):] + "."
}

func writeErrorPage(w http.ResponseWriter, r *http.Request, err error) {
	p := page{http.StatusBadGateway, "This page could not be fetched", []string{sentence(err)}, "Try again."}
	if u, ok := errors.AsType[*Unavailable](err); ok {
		p = page{
			http.StatusGatewayTimeout, "This page is not available offline",
			[]string{"The site cannot be reached: " + u.Origin.Error() + ".", sentence(u.Neighbours)},
			"Try again when the internet is back, or when other vehicles are near.",
		}
	} else if errors.Is(err, errForbidden) {
		p.status, p.next = http.StatusForbidden, "Open it without the proxy."
	}
	p.write(w, r)
}
