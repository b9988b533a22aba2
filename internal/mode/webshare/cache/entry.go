package cache

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"time"
	"unicode"
)

const (
	// MaxEnvelope bounds an envelope with its length, and an entry's file, in bytes.
	MaxEnvelope = 8 << 10
	maxFields   = 64
	maxHops     = 255
)

// Meta is what travels with a body.
type Meta struct {
	URL     string      `json:"url"` // as Key gives it
	Status  int         `json:"status"`
	Header  http.Header `json:"header"`
	Variant string      `json:"variant,omitempty"`
	AgeMS   int64       `json:"age_ms"`           // when it was stored or sent
	Unsure  bool        `json:"unsure,omitempty"` // part of the age is from a wall clock
	Hops    int         `json:"hops,omitempty"`   // 0 from the origin
	SHA256  string      `json:"sha256"`           // of the body, in hexadecimal
}

// An Entry is a stored response. Once stored it never changes.
type Entry struct {
	Meta
	Date      int64      `json:"date_ms"`             // when the origin last vouched for it, by the origin's clock
	Neighbour string     `json:"neighbour,omitempty"` // the MAC address that it came from; empty for the origin
	Private   netip.Addr `json:"private,omitzero"`    // the origin's address, unless that is public
	Body      string     `json:"body"`                // a file's name
	Offset    int64      `json:"offset,omitempty"`    // of the body in that file
	Size      int64      `json:"size"`
	Stored    time.Time  `json:"stored"`

	since time.Time // when the age was AgeMS
}

// Begin sets the age as of now.
func (e *Entry) Begin(age time.Duration) {
	e.AgeMS, e.since = min(max(age, 0), maxSeconds*time.Second).Milliseconds(), time.Now()
}

// Held returns for how long this daemon has had the copy.
func (e *Entry) Held() time.Duration { return time.Since(e.since) }

// Age returns the time since the origin made or validated the response.
func (e *Entry) Age() time.Duration { return time.Duration(e.AgeMS)*time.Millisecond + e.Held() }

// passed are the only fields that go to a neighbour or are taken from one. None of
// them has an effect that outlasts the response.
var passed = []string{
	"Access-Control-Allow-Origin", "Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language",
	"Content-Security-Policy", "Content-Type", "Cross-Origin-Resource-Policy", "Date", "Expires", "Last-Modified",
	"Location", "Pragma", "Referrer-Policy", "Vary", "X-Content-Type-Options", "X-Frame-Options",
}

func allowed(h http.Header) http.Header {
	kept := http.Header{}
	for _, name := range passed {
		for _, value := range h[name] {
			if !strings.ContainsFunc(value, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }) {
				kept.Add(name, value)
			}
		}
	}
	return kept
}

// Envelope returns what goes before the body on the air.
func (e *Entry) Envelope() []byte {
	m := e.Meta
	m.Header, m.AgeMS = allowed(m.Header), e.Age().Milliseconds()
	text, _ := json.Marshal(m) // no field can fail
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...)
}

// ReadEnvelope returns the Entry that a neighbour's document begins with, less all
// that a neighbour may not say.
func ReadEnvelope(document io.Reader) (*Entry, error) {
	var length uint16
	if err := binary.Read(document, binary.BigEndian, &length); err != nil || length > MaxEnvelope-2 {
		return nil, errors.New("its envelope is missing or too large")
	}
	text, e := make([]byte, length), &Entry{Offset: 2 + int64(length)}
	if _, err := io.ReadFull(document, text); err != nil || json.Unmarshal(text, &e.Meta) != nil {
		return nil, errors.New("its envelope is malformed")
	}
	e.Header, e.Hops = allowed(e.Header), min(max(e.Hops, 0), maxHops-1)+1
	if err := Storable(e.Status, e.Header); err != nil {
		return nil, fmt.Errorf("it may not be shared: %w", err)
	}
	e.Begin(time.Duration(min(max(e.AgeMS, 0), maxSeconds*1000)) * time.Millisecond)
	return e, nil
}
