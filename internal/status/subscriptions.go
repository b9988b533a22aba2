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

// maxBody has room for the longest pattern with every character escaped.
const maxBody = 4 << 10

// Subscriptions answers GET /v1/subscriptions.
type Subscriptions struct {
	Subscriptions []string `json:"subscriptions"` // all that are in force
	Configured    []string `json:"configured"`    // those from the TOML file
}

// A Change answers POST and DELETE /v1/subscriptions.
type Change struct {
	Subscriptions
	// Changed is false if the list was as asked already.
	Changed      bool   `json:"changed"`
	FilesRemoved int    `json:"files_removed"`
	BytesFreed   uint64 `json:"bytes_freed"`
}

// A Refusal is a request that the device will not carry out.
type Refusal struct {
	Code   int // of HTTP
	Reason string
}

func (r *Refusal) Error() string { return r.Reason }

type patternBody struct {
	Pattern string `json:"pattern"`
}

func changeSubscriptions(change func(pattern.Pattern) (Change, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		pattern, err := readPattern(w, r)
		if errors.As(err, new(*http.MaxBytesError)) {
			reply(w, http.StatusRequestEntityTooLarge, problem{fmt.Sprintf("the body has over %d bytes: give one pattern in each request", maxBody)})
			return
		} else if err != nil {
			reply(w, http.StatusBadRequest, problem{err.Error()})
			return
		}
		result, err := change(pattern)
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writePatience)) // or the client has left
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			reply(w, refusal.Code, problem{refusal.Reason})
		} else if err != nil {
			reply(w, http.StatusInternalServerError, problem{err.Error()})
		} else {
			reply(w, http.StatusOK, result)
		}
	}
}

// readPattern pays no heed to Content-Type, which curl gets wrong by default.
func readPattern(w http.ResponseWriter, r *http.Request) (pattern.Pattern, error) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	inQuery, inBody := r.URL.Query()["pattern"], strings.TrimSpace(string(text)) != ""
	var body patternBody
	switch {
	case err != nil:
		return pattern.Pattern{}, err
	case len(inQuery) == 1 && !inBody:
		return pattern.Parse(inQuery[0])
	case len(inQuery) > 0 || json.Unmarshal(text, &body) != nil || body.Pattern == "":
		return pattern.Pattern{}, errors.New(`give one pattern, as {"pattern": "maps/uk"} in the body or as ?pattern=maps/uk`)
	}
	return pattern.Parse(body.Pattern)
}
