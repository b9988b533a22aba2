package status

import (
	"fmt"
	"time"

	"broadside/internal/base/period"
	"broadside/internal/base/text"
)

// The states of a Source.
const (
	SourcePending     = "pending"     // its first poll has not ended
	SourceFetching    = "fetching"    // files are arriving
	SourceCurrent     = "current"     // the last poll took all that it could
	SourceUnreachable = "unreachable" // no network leads to it, or its folder is not there
	SourceFailed      = "failed"      // it answered wrongly, and there is a warning
)

// A Source is a repository that the device polls.
type Source struct {
	URL   string `json:"url"` // without secrets; or a folder
	State string `json:"state"`
	Error string `json:"error,omitempty"` // of the last poll
	// SuccessAgeSeconds is the time since a poll last ended well, if one has.
	SuccessAgeSeconds *float64 `json:"success_age_seconds,omitempty"`
	NextPollSeconds   float64  `json:"next_poll_seconds"` // 0 during one
	Polls             uint64   `json:"polls"`
	FilesInstalled    uint64   `json:"files_installed"`
	BytesReceived     uint64   `json:"bytes_received"`
	// MissingBytes is what the poll under way has yet to fetch.
	MissingBytes uint64 `json:"missing_bytes"`
}

// String is the line that `broadside status` shows. It does not change with each
// second, because `status --watch` repeats a line that does.
func (s Source) String() string {
	line := s.URL + " " + s.State
	switch s.State {
	case SourceFetching:
		return line + ", " + text.Bytes(s.MissingBytes) + " to go"
	case SourceUnreachable:
		line += " (" + s.Error + ")"
	}
	if s.SuccessAgeSeconds == nil || *s.SuccessAgeSeconds < 60 {
		return line
	}
	age, unit := time.Duration(*s.SuccessAgeSeconds)*time.Second, time.Minute
	if age >= 2*time.Hour {
		unit = time.Hour
	}
	return fmt.Sprintf("%s, last read %s ago", line, period.Format(age.Truncate(unit)))
}
