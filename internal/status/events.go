package status

import (
	"encoding/json"
	"net/http"
	"sync"
	"time"

	"broadside/internal/base/wake"
)

// The types of an Event.
const (
	FileUpdated   = "file_updated"
	FileRemoved   = "file_removed"
	ContactBegun  = "contact_begun"
	ContactEnded  = "contact_ended"
	HealthChanged = "health_changed"
	EventsLost    = "events_lost"
)

const (
	// maxStreams leaves most connections to the other routes.
	maxStreams = 12
	// maxBacklog is the events that may wait for one reader.
	maxBacklog = 4096
)

// An Event is one line of GET /v1/events.
type Event struct {
	Type    string       `json:"type"`
	Time    time.Time    `json:"time"`
	File    *ChangedFile `json:"file,omitempty"`
	Contact *Contact     `json:"contact,omitempty"`
	Health  []Warning    `json:"health,omitzero"`
	Lost    int          `json:"lost,omitempty"`
}

// A ChangedFile has new content, or has gone.
type ChangedFile struct {
	Provider string `json:"provider"`
	Name     string `json:"name"`
	Path     string `json:"path"`
	Version  uint32 `json:"version"`
	Size     uint64 `json:"size"`
}

// Events hands events to every reader of the stream. The zero value is ready.
type Events struct {
	mu      sync.Mutex
	readers map[*reader]struct{}
}

type reader struct {
	wake    wake.Signal
	backlog []Event // guarded by Events.mu
	lost    int     // since the last of backlog
}

// Publish never waits. A reader that is too far behind is told what it missed.
func (e *Events) Publish(event Event) {
	event.Time = time.Now().UTC()
	e.mu.Lock()
	defer e.mu.Unlock()
	for r := range e.readers {
		if len(r.backlog) < maxBacklog {
			r.backlog = append(r.backlog, event)
		} else {
			r.lost++
		}
		r.wake.Notify()
	}
}

// join returns nil if there are too many readers.
func (e *Events) join() *reader {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.readers) == maxStreams {
		return nil
	}
	if e.readers == nil {
		e.readers = map[*reader]struct{}{}
	}
	r := &reader{wake: wake.NewSignal()}
	e.readers[r] = struct{}{}
	return r
}

func (e *Events) leave(r *reader) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.readers, r)
}

func (e *Events) take(r *reader) []Event {
	e.mu.Lock()
	defer e.mu.Unlock()
	events := r.backlog
	if r.lost > 0 {
		events = append(events, Event{Type: EventsLost, Time: time.Now().UTC(), Lost: r.lost})
	}
	r.backlog, r.lost = nil, 0
	return events
}

func (e *Events) serve(w http.ResponseWriter, request *http.Request) {
	r := e.join()
	if r == nil {
		reply(w, http.StatusServiceUnavailable, problem{"too many programs are reading the events: close one"})
		return
	}
	defer e.leave(r)
	for out := newStream[Event](w); out.send(e.take(r)...) == nil; {
		select {
		case <-request.Context().Done():
			return
		case <-r.wake:
		}
	}
}

// A stream is an answer of any length, with one JSON value on each line.
type stream[T any] struct {
	control *http.ResponseController
	encoder *json.Encoder
}

func newStream[T any](w http.ResponseWriter) stream[T] {
	w.Header().Set("Content-Type", "application/x-ndjson")
	s := stream[T]{http.NewResponseController(w), json.NewEncoder(w)}
	_ = s.control.SetReadDeadline(time.Time{}) // if the connection has failed, send will say so
	return s
}

func (s stream[T]) send(values ...T) error {
	if err := s.control.SetWriteDeadline(time.Now().Add(writePatience)); err != nil {
		return err
	}
	for _, v := range values {
		if err := s.encoder.Encode(v); err != nil {
			return err
		}
	}
	return s.control.Flush()
}
