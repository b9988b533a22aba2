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
	// MaxEnvelope is the largest size in bytes of an envelope, including its length field. It also
	// limits an entry's file.
	MaxEnvelope = 8 << 10
	maxFields   = 64
	maxHops     = 255
)

// Meta is the part of an Entry that is sent to a neighbour along with the body.
type Meta struct {
	URL           string      `json:"url"` // in the form that Key returns
	Status        int         `json:"status"`
	Header        http.Header `json:"header"`
	Variant       string      `json:"variant,omitempty"`
	AgeMS         int64       `json:"age_ms"`           // the age at the moment when it was stored or sent
	AgeIsEstimate bool        `json:"unsure,omitempty"` // part of the age was measured by a wall clock
	Hops          int         `json:"hops,omitempty"`   // 0 for a copy from the origin
	SHA256        string      `json:"sha256"`           // the hash of the body, in hexadecimal
}

// An Entry is a stored response. It never changes once it is stored.
type Entry struct {
	Meta
	Date      int64      `json:"date_ms"`             // when it was last fetched or validated, by the origin's clock
	Neighbour string     `json:"neighbour,omitempty"` // the MAC address that it came from; empty for the origin
	Private   netip.Addr `json:"private,omitzero"`    // the origin's address, unless that is public
	Body      string     `json:"body"`                // the name of the file that holds the body
	Offset    int64      `json:"offset,omitempty"`    // where the body starts in that file
	Size      int64      `json:"size"`
	Stored    time.Time  `json:"stored"`

	since time.Time // when the age was AgeMS
}

// SetAge sets the entry's current age.
func (e *Entry) SetAge(age time.Duration) {
	e.AgeMS = min(max(age, 0), maxSeconds*time.Second).Milliseconds()
	e.since = time.Now()
}

// TimeHeld returns how long this daemon has had the copy.
func (e *Entry) TimeHeld() time.Duration { return time.Since(e.since) }

// Age returns the time since the origin made or validated the response.
func (e *Entry) Age() time.Duration { return time.Duration(e.AgeMS)*time.Millisecond + e.TimeHeld() }

// sharedFields are the only header fields that are sent to a neighbour or accepted from one. None
// of them has an effect on the client beyond this one response.
var sharedFields = []string{
	"Access-Control-Allow-Origin", "Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language",
	"Content-Security-Policy", "Content-Type", "Cross-Origin-Resource-Policy", "Date", "Expires", "Last-Modified",
	"Location", "Pragma", "Referrer-Policy", "Vary", "X-Content-Type-Options", "X-Frame-Options",
}

func onlySharedFields(h http.Header) http.Header {
	kept := http.Header{}
	for _, name := range sharedFields {
		for _, value := range h[name] {
			if !strings.ContainsFunc(value, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }) {
				kept.Add(name, value)
			}
		}
	}
	return kept
}

// Envelope returns the bytes that are sent to a neighbour before the body: a length, and Meta as
// JSON.
func (e *Entry) Envelope() []byte {
	m := e.Meta
	m.Header = onlySharedFields(m.Header)
	m.AgeMS = e.Age().Milliseconds()
	text, _ := json.Marshal(m) // Meta can always be encoded
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...)
}

// ReadEnvelope reads the envelope at the start of a neighbour's document, and returns it as an
// Entry. It drops everything that a neighbour is not allowed to set.
func ReadEnvelope(document io.Reader) (*Entry, error) {
	var length uint16
	if err := binary.Read(document, binary.BigEndian, &length); err != nil || length > MaxEnvelope-2 {
		return nil, errors.New("its envelope is missing or too large")
	}
	text := make([]byte, length)
	e := &Entry{Offset: 2 + int64(length)}
	_, err := io.ReadFull(document, text)
	if err == nil {
		err = json.Unmarshal(text, &e.Meta)
	}
	if err != nil {
		return nil, errors.New("its envelope is malformed")
	}
	e.Header = onlySharedFields(e.Header)
	e.Hops = min(max(e.Hops, 0), maxHops-1) + 1
	if err := CheckStorable(e.Status, e.Header); err != nil {
		return nil, fmt.Errorf("it may not be shared: %w", err)
	}
	e.SetAge(time.Duration(min(max(e.AgeMS, 0), maxSeconds*1000)) * time.Millisecond)
	return e, nil
}
