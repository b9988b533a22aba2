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

// readerPatience is for how long a client of GetRoute may stop reading.
const readerPatience = time.Minute

// A Listing is the cache's content.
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

// Routes implements mode.Mode. Anyone may get, as anyone may use the proxy. The list is
// a history of browsing, so it is a job, which takes the right to make changes.
func (m *Mode) Routes() map[string]status.Route {
	return map[string]status.Route{GetRoute: {http.MethodGet: m.get}, ListRoute: status.Job(m.list)}
}

func (m *Mode) list(*http.Request, status.Progress) (Listing, error) {
	listing, err := Listing{Documents: []Document{}}, m.load()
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
	patient := func() { _ = control.SetWriteDeadline(time.Now().Add(readerPatience)) } // if it is closed, Write says so
	_, _ = control.SetReadDeadline(time.Time{}), control.SetWriteDeadline(time.Time{}) // the search has its own
	header, err := parseGet(r)
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}
	response, err := m.fetch(r, header)
	patient()
	if err != nil {
		refuse(w, http.StatusBadGateway, err)
		return
	}
	defer response.Body.Close()
	for _, name := range []string{proxy.SourceField, "Age", "Content-Type", "Content-Length", "Content-Encoding"} {
		w.Header()[name] = response.Header[name]
	}
	for buf := make([]byte, 32<<10); err == nil; {
		var n int
		n, err = response.Body.Read(buf)
		patient()
		if _, gone := w.Write(buf[:n]); gone != nil {
			return
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler) // so that a part is not taken for the whole
	}
}

func refuse(w http.ResponseWriter, code int, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": err.Error()}) // the client has left
}

// parseGet checks the query, and returns the fields to ask with.
func parseGet(r *http.Request) (http.Header, error) {
	if _, err := proxy.ParseURL(r.FormValue("url")); err != nil {
		return nil, err
	}
	header := ownHeader()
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
		_ = response.Body.Close() // unread
		return nil, fmt.Errorf("the answer is %d %s (from %s)\nCheck the URL", code, http.StatusText(code), response.Header.Get(proxy.SourceField))
	}
	return response, nil
}
