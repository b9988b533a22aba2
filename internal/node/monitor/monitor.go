// Package monitor collects what the parts of a node have to tell its operator: counts
// of what was dropped or refused, health warnings, and the contacts that have ended.
// Nothing in the protocol depends on what it holds.
package monitor

import (
	"cmp"
	"errors"
	"log/slog"
	"maps"
	"time"

	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/rawlink"
)

// A Monitor holds one node's counts and warnings.
type Monitor struct {
	// Log is for events that are neither counted nor a lasting warning.
	Log *slog.Logger

	name     func(rawlink.Addr) string
	dropped  map[string]uint64
	refused  map[string]uint64
	warnings map[subject]status.Warning
	expiry   map[Code]time.Duration // of the warnings that end by themselves
}

// New returns a Monitor that has counted nothing. If name is not nil, it gives what
// people are to see in place of a peer's address.
func New(log *slog.Logger, name func(rawlink.Addr) string) *Monitor {
	m := &Monitor{
		Log: log, name: name,
		dropped: map[string]uint64{}, refused: map[string]uint64{},
		warnings: map[subject]status.Warning{}, expiry: map[Code]time.Duration{},
	}
	for _, reason := range []Refusal{Forged, Older, Untrusted, RetiredKey, Unwanted} {
		m.refused[string(reason)] = 0
	}
	return m
}

// NameOf returns what people are to see of an address.
func (m *Monitor) NameOf(addr rawlink.Addr) string {
	if m.name == nil {
		return addr.String()
	}
	return cmp.Or(m.name(addr), addr.String())
}

// CountDrop counts something that could not be used or had no room.
func (m *Monitor) CountDrop(reason Drop) { m.dropped[string(reason)]++ }

// CountDroppedMessage counts a frame or message that was dropped with one of wire's errors.
func (m *Monitor) CountDroppedMessage(err error) {
	switch {
	case errors.Is(err, wire.ErrForeign):
		m.CountDrop(ForeignFrame)
	case errors.Is(err, wire.ErrOutOfSequence):
		m.CountDrop(OutOfSequence)
	case errors.Is(err, wire.ErrUnasked):
		m.CountDrop(UnaskedAnswer)
	case errors.Is(err, wire.ErrTooManyRequests):
		m.CountDrop(TooManyRequests)
	default:
		m.CountDrop(Malformed)
	}
}

// CountRefusal counts something that a peer sent and that was not to be believed.
func (m *Monitor) CountRefusal(reason Refusal) { m.refused[string(reason)]++ }

// Dropped returns a copy of the counts of drops, by reason.
func (m *Monitor) Dropped() map[string]uint64 { return maps.Clone(m.dropped) }

// Refused returns a copy of the counts of refusals, by reason.
func (m *Monitor) Refused() map[string]uint64 { return maps.Clone(m.refused) }
