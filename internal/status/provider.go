package status

import (
	"fmt"
	"time"

	"broadside/internal/base/text"
)

// A Provider is what a device knows of one provider's key, and how old its data is.
type Provider struct {
	Name       string `json:"name"`
	KeySerial  uint32 `json:"key_serial"`
	Revoked    bool   `json:"revoked"`
	Subscribed bool   `json:"subscribed"`
	Files      int    `json:"files"`    // in place
	Unshared   int    `json:"unshared"` // those of them under a revoked or replaced key
	// Published is the latest date among the files and withdrawals under the present key.
	Published time.Time `json:"published,omitzero"`
	// AgeSeconds is by the device's clock, and is nil if that is before Published.
	AgeSeconds *int64 `json:"age_seconds,omitempty"`
}

func (p Provider) String() string {
	s := fmt.Sprintf("%s, %s", p.Name, text.Count(p.Files, "file"))
	switch {
	case p.AgeSeconds != nil:
		s += fmt.Sprintf(", newest %s old (%s)", age(*p.AgeSeconds), p.Published.Format(dateForm))
	case !p.Published.IsZero():
		s += fmt.Sprintf(", newest from %s; this device's clock is behind that", p.Published.Format(dateForm))
	}
	switch {
	case p.Revoked:
		s += fmt.Sprintf("; key %d is revoked", p.KeySerial)
	case p.Unshared > 0:
		s += fmt.Sprintf("; %d waiting for key %d", p.Unshared, p.KeySerial)
	}
	return s
}

const dateForm = "2006-01-02 15:04 UTC"

func age(seconds int64) string {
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
