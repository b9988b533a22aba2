package webshare

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"broadside/internal/mode/webshare/proxy"
	"broadside/internal/status"
)

// The mode's routes on the status socket.
const (
	GetRoute  = "/v1/webshare/get"
	ListRoute = "/v1/webshare/list"
)

// clientWriteTimeout is how long a client of GetRoute may stop reading.
const clientWriteTimeout = time.Minute

// A Listing is the response of ListRoute. It lists what the cache holds.
type Listing struct {
	Documents []Document `json:"documents"`
}

// A Document is one copy in the cache.
type Document struct {
	URL    string `json:"url"`
	Status int    `json:"status"`
	Type   string `json:"content_type"`
	Size   uint64 `json:"size"`
	Source string `json:"source"`
	Hops   int    `json:"hops"`
	Age    int64  `json:"age_seconds"`
	Fresh  bool   `json:"fresh"`
	Shared bool   `json:"shared"`
}

// Routes implements mode.Mode. Any user may call GetRoute, because any user may use the proxy. The
// list reveals what was browsed, so ListRoute is a status.Job, which needs the right to make
// changes.
func (m *Mode) Routes() map[string]status.Route {
	return map[string]status.Route{GetRoute: {http.MethodGet: m.get}, ListRoute: status.Job(m.list)}
}

func (m *Mode) list(*http.Request, status.Progress) (Listing, error) {
	listing := Listing{Documents: []Document{}}
	err := m.load()
	for _, e := range m.cache.List() {
		listing.Documents = append(listing.Documents, Document{
			URL: e.URL, Status: e.Status, Type: e.Header.Get("Content-Type"), Size: uint64(e.Size), Source: proxy.Source(e),
			Hops: e.Hops, Age: int64(e.Age() / time.Second), Fresh: e.Fresh(), Shared: e.Usable(),
		})
	}
	return listing, err
}

func (m *Mode) get(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	extendDeadline := func() { _ = control.SetWriteDeadline(time.Now().Add(clientWriteTimeout)) } // if the connection is closed, Write reports it
	// Clear the server's deadlines, because the search has its own timeouts.
	_ = control.SetReadDeadline(time.Time{})
	_ = control.SetWriteDeadline(time.Time{})
	header, err := parseGet(r)
	if err != nil {
		writeError(w, http.StatusBadRequest, err)
		return
	}
	response, err := m.fetch(r, header)
	extendDeadline()
	if err != nil {
		writeError(w, http.StatusBadGateway, err)
		return
	}
	defer response.Body.Close()
	for _, name := range []string{proxy.SourceField, "Age", "Content-Type", "Content-Length", "Content-Encoding"} {
		w.Header()[name] = response.Header[name]
	}
	for buf := make([]byte, 32<<10); err == nil; {
		var n int
		n, err = response.Body.Read(buf)
		extendDeadline()
		if _, writeErr := w.Write(buf[:n]); writeErr != nil {
			return
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler) // abort the response, so that the client cannot mistake a part for the whole
	}
}

func writeError(w http.ResponseWriter, code int, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": err.Error()}) // this fails only if the client has gone
}

// parseGet checks the query of GetRoute, and returns the header to send with the request.
func parseGet(r *http.Request) (http.Header, error) {
	if _, err := proxy.ParseURL(r.FormValue("url")); err != nil {
		return nil, err
	}
	header := defaultHeader()
	if seconds := r.FormValue("max_age"); seconds != "" {
		if _, err := strconv.ParseUint(seconds, 10, 64); err != nil {
			return nil, fmt.Errorf("max_age %q is not a whole number of seconds", seconds)
		}
		header.Set("Cache-Control", "max-age="+seconds)
	}
	return header, nil
}

func (m *Mode) fetch(r *http.Request, header http.Header) (*http.Response, error) {
	if err := m.load(); err != nil {
		return nil, err
	}
	response, err := m.web.Get(r.Context(), r.FormValue("url"), header)
	if errors.As(err, new(*proxy.Unavailable)) {
		return nil, fmt.Errorf("%w\nTry again when the internet is back, or when other vehicles are near", err)
	} else if err != nil {
		return nil, fmt.Errorf("%w\nCheck the URL", err)
	}
	if code := response.StatusCode; code >= http.StatusMultipleChoices {
		_ = response.Body.Close() // the body is not needed
		return nil, fmt.Errorf("the answer is %d %s (from %s)\nCheck the URL", code, http.StatusText(code), response.Header.Get(proxy.SourceField))
	}
	return response, nil
}
