package status

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
)

// A Mode is the state of an optional mode that is enabled.
type Mode struct {
	State string `json:"state"`
	// Addresses holds the mode's IP addresses, by interface name.
	Addresses map[string]string `json:"addresses,omitempty"`
	Summary   string            `json:"summary"`
	Counters  map[string]uint64 `json:"counters,omitempty"`
	// Detail has a different form for each mode. The mode's page under docs/ describes it.
	Detail json.RawMessage `json:"detail,omitempty"`
}

// The states of a Mode.
const (
	ModeWaiting = "waiting" // none of its interfaces has an address
	ModeRunning = "running"
	ModeFailed  = "failed" // a warning says why
)

// String returns the line that `broadside status` shows for the mode.
func (m Mode) String() string {
	line := m.State
	var addresses []string
	for _, name := range slices.Sorted(maps.Keys(m.Addresses)) {
		addresses = append(addresses, name+" "+m.Addresses[name])
	}
	if m.State == ModeWaiting {
		line += " for an address"
	} else if len(addresses) > 0 {
		line += " on " + strings.Join(addresses, " and ")
	}
	return strings.TrimSuffix(line+"; "+m.Summary, "; ")
}
