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
	// maxStreams limits the readers of the event stream, so that most connections stay
	// available for the other routes.
	maxStreams = 12
	// maxBacklog is the number of events that may be queued for one reader.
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

// A ChangedFile describes a file that has new content or has been removed.
type ChangedFile struct {
	Provider string `json:"provider"`
	Name     string `json:"name"`
	Path     string `json:"path"`
	Version  uint32 `json:"version"`
	Size     uint64 `json:"size"`
}

// Events delivers events to every reader of the event stream. The zero value is ready to use.
type Events struct {
	mu      sync.Mutex
	readers map[*eventReader]struct{}
}

type eventReader struct {
	wake    wake.Signal
	backlog []Event // guarded by Events.mu
	lost    int     // the number of events dropped after the last one in backlog
}

// Publish queues an event for every reader, and never waits. If a reader's backlog is full,
// the event is dropped, and that reader later gets an EventsLost event with the count.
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

// addReader registers a new reader. It returns nil if there are too many already.
func (e *Events) addReader() *eventReader {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.readers) == maxStreams {
		return nil
	}
	if e.readers == nil {
		e.readers = map[*eventReader]struct{}{}
	}
	r := &eventReader{wake: wake.NewSignal()}
	e.readers[r] = struct{}{}
	return r
}

func (e *Events) removeReader(r *eventReader) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.readers, r)
}

func (e *Events) takeBacklog(r *eventReader) []Event {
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
	r := e.addReader()
	if r == nil {
		writeJSON(w, http.StatusServiceUnavailable, errorBody{"too many programs are reading the events: close one"})
		return
	}
	defer e.removeReader(r)
	out := newStream[Event](w)
	for {
		if err := out.send(e.takeBacklog(r)...); err != nil {
			return
		}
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
	// This fails only on a broken connection, which the next send reports.
	_ = s.control.SetReadDeadline(time.Time{})
	return s
}

func (s stream[T]) send(values ...T) error {
	if err := s.control.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	for _, v := range values {
		if err := s.encoder.Encode(v); err != nil {
			return err
		}
	}
	return s.control.Flush()
}
