package status

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
)

// A Mode is the state of an optional mode that is enabled.
type Mode struct {
	State     string            `json:"state"`
	Addresses map[string]string `json:"addresses,omitempty"` // by interface
	Summary   string            `json:"summary"`
	Counters  map[string]uint64 `json:"counters,omitempty"`
	Detail    json.RawMessage   `json:"detail,omitempty"` // the mode's page describes it
}

// The states of a Mode.
const (
	ModeWaiting = "waiting" // none of its interfaces has an address
	ModeRunning = "running"
	ModeFailed  = "failed" // a warning says why
)

// String is the line that `broadside status` shows.
func (m Mode) String() string {
	line := m.State
	var places []string
	for _, name := range slices.Sorted(maps.Keys(m.Addresses)) {
		places = append(places, name+" "+m.Addresses[name])
	}
	if m.State == ModeWaiting {
		line += " for an address"
	} else if len(places) > 0 {
		line += " on " + strings.Join(places, " and ")
	}
	return strings.TrimSuffix(line+"; "+m.Summary, "; ")
}
