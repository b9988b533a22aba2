package status

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"broadside/internal/content/pattern"
)

// maxBody limits the size of a request's body, in bytes. It has room for the longest pattern
// with every character escaped.
const maxBody = 4 << 10

// Subscriptions answers GET /v1/subscriptions.
type Subscriptions struct {
	Subscriptions []string `json:"subscriptions"` // all current subscriptions
	Configured    []string `json:"configured"`    // the subscriptions from the configuration file
}

// A Change answers POST and DELETE /v1/subscriptions.
type Change struct {
	Subscriptions
	// Changed is false if the list of subscriptions already was as requested.
	Changed      bool   `json:"changed"`
	FilesRemoved int    `json:"files_removed"`
	BytesFreed   uint64 `json:"bytes_freed"`
}

// A RequestError is the error for a request that the device will not carry out.
type RequestError struct {
	Code   int // the HTTP status code
	Reason string
}

func (r *RequestError) Error() string { return r.Reason }

type patternBody struct {
	Pattern string `json:"pattern"`
}

func changeSubscriptions(change func(pattern.Pattern) (Change, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		pattern, err := readPattern(w, r)
		if errors.As(err, new(*http.MaxBytesError)) {
			writeJSON(w, http.StatusRequestEntityTooLarge, errorBody{fmt.Sprintf("the body has over %d bytes: give one pattern in each request", maxBody)})
			return
		} else if err != nil {
			writeJSON(w, http.StatusBadRequest, errorBody{err.Error()})
			return
		}
		result, err := change(pattern)
		// The change may have taken long, so give the answer a new deadline. This fails only
		// if the client has disconnected.
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
		if requestErr, ok := errors.AsType[*RequestError](err); ok {
			writeJSON(w, requestErr.Code, errorBody{requestErr.Reason})
		} else if err != nil {
			writeJSON(w, http.StatusInternalServerError, errorBody{err.Error()})
		} else {
			writeJSON(w, http.StatusOK, result)
		}
	}
}

// readPattern reads the pattern from the URL's query or from a JSON body. It ignores
// Content-Type, because curl sends the wrong one by default.
func readPattern(w http.ResponseWriter, r *http.Request) (pattern.Pattern, error) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	inQuery := r.URL.Query()["pattern"]
	inBody := strings.TrimSpace(string(text)) != ""
	var body patternBody
	bodyErr := json.Unmarshal(text, &body)
	switch {
	case err != nil:
		return pattern.Pattern{}, err
	case len(inQuery) == 1 && !inBody:
		return pattern.Parse(inQuery[0])
	case len(inQuery) > 0 || bodyErr != nil || body.Pattern == "":
		return pattern.Pattern{}, errors.New(`give one pattern, as {"pattern": "maps/uk"} in the body or as ?pattern=maps/uk`)
	}
	return pattern.Parse(body.Pattern)
}
