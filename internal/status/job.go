package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// A step is one line of the answer to a job. The last line has Result or Error, and the others
// report progress.
type step[T any] struct {
	Done   uint64 `json:"done_bytes,omitempty"`
	Total  uint64 `json:"total_bytes,omitempty"`
	Result *T     `json:"result,omitempty"`
	Error  string `json:"error,omitempty"`
}

// A Progress function is called with the number of bytes of a job that are done. It must not
// be called concurrently.
type Progress func(done, total uint64)

// Job returns a POST route for long-running work. The request's body may have any size, and
// the answer streams the progress and then the result. work must return when the request's
// context ends.
func Job[T any](work func(*http.Request, Progress) (T, error)) Route {
	return Route{http.MethodPost: func(w http.ResponseWriter, r *http.Request) {
		out := newStream[step[T]](w)
		// These two calls fail only if the client has disconnected. The second sends the header.
		if err := out.control.EnableFullDuplex(); err != nil {
			return
		}
		if err := out.send(); err != nil {
			return
		}
		var lastReport time.Time
		result, err := work(r, func(done, total uint64) {
			if time.Since(lastReport) >= progressInterval {
				lastReport = time.Now()
				// An error needs no handling: if the client has disconnected, the context
				// ends.
				_ = out.send(step[T]{Done: done, Total: total})
			}
		})
		end := step[T]{Result: &result}
		if err != nil {
			end = step[T]{Error: err.Error()}
		}
		_ = out.send(end) // An error means that the client has disconnected.
	}}
}

// RunJob asks the daemon to run the Job at path, sends it size bytes from body, and waits for the
// result.
func RunJob[T any](ctx context.Context, c Client, path string, body io.Reader, size int64, progress Progress) (result T, _ error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, baseURL+path, nil)
	if err != nil {
		return result, err
	}
	if size > 0 {
		request.Body, request.ContentLength = io.NopCloser(body), size
	}
	answer, err := c.send(request, http.StatusOK, writeTimeout)
	if err != nil {
		return result, err
	}
	defer answer.Body.Close()
	for lines := json.NewDecoder(answer.Body); ; {
		var s step[T]
		err := lines.Decode(&s)
		switch {
		case err != nil:
			return result, fmt.Errorf("the daemon stopped before it had finished: %w", err)
		case s.Error != "":
			return result, errors.New(s.Error)
		case s.Result != nil:
			return *s.Result, nil
		}
		progress(s.Done, s.Total)
	}
}
