package status

import (
	"fmt"
	"time"

	"broadside/internal/base/text"
)

// A Provider describes one provider's key, and the age of its files on this device.
type Provider struct {
	Name       string `json:"name"`
	KeySerial  uint32 `json:"key_serial"`
	Revoked    bool   `json:"revoked"`
	Subscribed bool   `json:"subscribed"`
	// Files is the number of the provider's files that are installed.
	Files int `json:"files"`
	// Unshared is the number of installed files that are not shared with other devices,
	// because they were signed with a revoked or replaced key.
	Unshared int `json:"unshared"`
	// Published is the latest date of any file or withdrawal that was signed with the current
	// key.
	Published time.Time `json:"published,omitzero"`
	// AgeSeconds is the time since Published, by the device's clock. It is nil if that clock
	// is earlier than Published.
	AgeSeconds *int64 `json:"age_seconds,omitempty"`
}

func (p Provider) String() string {
	s := fmt.Sprintf("%s, %s", p.Name, text.Count(p.Files, "file"))
	switch {
	case p.AgeSeconds != nil:
		s += fmt.Sprintf(", newest %s old (%s)", formatAge(*p.AgeSeconds), p.Published.Format(dateLayout))
	case !p.Published.IsZero():
		s += fmt.Sprintf(", newest from %s; this device's clock is behind that", p.Published.Format(dateLayout))
	}
	switch {
	case p.Revoked:
		s += fmt.Sprintf("; key %d is revoked", p.KeySerial)
	case p.Unshared > 0:
		s += fmt.Sprintf("; %d waiting for key %d", p.Unshared, p.KeySerial)
	}
	return s
}

const dateLayout = "2006-01-02 15:04 UTC"

func formatAge(seconds int64) string {
	const minute, hour, day = 60, 3600, 86400
	switch {
	case seconds < 2*minute:
		return text.Count(int(seconds), "second")
	case seconds < 2*hour:
		return text.Count(int(seconds/minute), "minute")
	case seconds < 2*day:
		return text.Count(int(seconds/hour), "hour")
	}
	return text.Count(int(seconds/day), "day")
}
