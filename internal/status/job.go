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

// A step is one line of the answer to a job. The last has Result or Error.
type step[T any] struct {
	Done   uint64 `json:"done_bytes,omitempty"`
	Total  uint64 `json:"total_bytes,omitempty"`
	Result *T     `json:"result,omitempty"`
	Error  string `json:"error,omitempty"`
}

// Progress is told how many bytes of a job are done. Calls come one at a time.
type Progress func(done, total uint64)

// Job makes a route for work of any length, with a request of any size. The work is
// to end with the request's context.
func Job[T any](work func(*http.Request, Progress) (T, error)) Route {
	return Route{http.MethodPost: func(w http.ResponseWriter, r *http.Request) {
		out, last := newStream[step[T]](w), time.Time{}
		if out.control.EnableFullDuplex() != nil || out.send() != nil {
			return // the client has left
		}
		result, err := work(r, func(done, total uint64) {
			if time.Since(last) >= reportEvery {
				last = time.Now()
				_ = out.send(step[T]{Done: done, Total: total}) // if the client has left, the context ends
			}
		})
		end := step[T]{Result: &result}
		if err != nil {
			end = step[T]{Error: err.Error()}
		}
		_ = out.send(end) // the client has left
	}}
}

// Do has the daemon do the Job at path, with a body of size bytes.
func Do[T any](ctx context.Context, c Client, path string, body io.Reader, size int64, progress Progress) (result T, _ error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, origin+path, nil)
	if err != nil {
		return result, err
	}
	if size > 0 {
		request.Body, request.ContentLength = io.NopCloser(body), size
	}
	answer, err := c.send(request, http.StatusOK, writePatience)
	if err != nil {
		return result, err
	}
	defer answer.Body.Close()
	for lines := json.NewDecoder(answer.Body); ; {
		var s step[T]
		switch err := lines.Decode(&s); {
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
