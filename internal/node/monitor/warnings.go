package monitor

import (
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/status"
	"broadside/rawlink"
)

// laterReleaseWarningTime is how long a warning outlasts the last sign of a later
// release. A car is gone in seconds, and the owner looks afterwards. A warning is logged
// only when it is raised, so this also bounds what invented frames can write to the log.
const laterReleaseWarningTime = time.Hour

// A subject is what one warning is about. Most warnings have no provider.
type subject struct {
	code     Code
	provider string
}

// Warn raises a health warning, and logs it if it is new.
func (m *Monitor) Warn(code Code, provider, message, hint string) {
	if _, raised := m.warnings[subject{code, provider}]; !raised {
		m.Log.Warn(message, "code", string(code))
	}
	m.warnings[subject{code, provider}] = status.Warning{Code: string(code), Message: message, Hint: hint}
}

// Clear ends a warning.
func (m *Monitor) Clear(code Code, provider string) { delete(m.warnings, subject{code, provider}) }

// ClearIf ends the warnings of one code for the providers that match.
func (m *Monitor) ClearIf(code Code, matches func(provider string) bool) {
	maps.DeleteFunc(m.warnings, func(s subject, _ status.Warning) bool { return s.code == code && matches(s.provider) })
}

// Warnings returns the warnings that are raised, in no order.
func (m *Monitor) Warnings() []status.Warning { return slices.Collect(maps.Values(m.warnings)) }

// StoreFailed raises a warning for an error of the store, unless the error only says
// that the version is no longer needed.
func (m *Monitor) StoreFailed(err error) {
	for _, harmless := range []error{filestore.ErrOlder, filestore.ErrHeld, filestore.ErrRemoved, certs.ErrRetired, certs.ErrUntrusted} {
		if errors.Is(err, harmless) {
			return
		}
	}
	hint := "Check that the disk has free space and is writable. Transfers resume by themselves."
	if errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO) {
		hint = "Files that are held are still shared, and transfers resume once the disk can be written. " +
			"If errors have made it read-only, restart the device; if that recurs, replace the SD card."
	}
	m.Warn(StoreWriteFailed, "", "cannot write to the store: "+err.Error(), hint)
}

// NoteUnknown notes a message or field that a later release has added to this version
// of the protocol.
func (m *Monitor) NoteUnknown(now time.Duration, from rawlink.Addr, reason Drop) {
	m.CountDrop(reason)
	isNew := m.extend(now, PeerNewer)
	if isNew {
		m.Warn(PeerNewer, "", "a neighbour, "+m.NameOf(from)+", seems to run a later release; what this one does not know is skipped",
			"Sync goes on. Upgrade this device to use what is new.")
	}
}

// NoteLaterFormat notes a frame, certificate or provider record that cannot be read at all.
func (m *Monitor) NoteLaterFormat(now time.Duration, from rawlink.Addr, what string) {
	m.CountDrop(UnknownVersion)
	isNew := m.extend(now, PeerIncompatible)
	if isNew {
		m.Warn(PeerIncompatible, "", "a neighbour, "+m.NameOf(from)+", sends "+what+" that this release cannot read, and ignores",
			"Upgrade this device if others in the fleet run a later release. Sync with those of its own release goes on.")
	}
}

// extend makes a warning about a later release last for its full time from now, and
// reports whether it was not raised before.
func (m *Monitor) extend(now time.Duration, code Code) (isNew bool) {
	_, raised := m.expiry[code]
	m.expiry[code] = now + laterReleaseWarningTime
	return !raised
}

// Tick ends the warnings whose time is up.
func (m *Monitor) Tick(now time.Duration) {
	for code, until := range m.expiry {
		if now >= until {
			delete(m.expiry, code)
			m.Clear(code, "")
		}
	}
}
