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
	SourceCurrent     = "current"     // the last poll imported everything that it could
	SourceUnreachable = "unreachable" // no network leads to it, or its folder is not there
	SourceFailed      = "failed"      // its answer was invalid, and a warning says how
)

// A Source is a repository that the device polls.
type Source struct {
	URL   string `json:"url"` // a URL without its secrets, or the path of a folder
	State string `json:"state"`
	Error string `json:"error,omitempty"` // the error of the last poll
	// SuccessAgeSeconds is the time since the last successful poll, or nil if there has been
	// none.
	SuccessAgeSeconds *float64 `json:"success_age_seconds,omitempty"`
	NextPollSeconds   float64  `json:"next_poll_seconds"` // 0 during a poll
	Polls             uint64   `json:"polls"`
	FilesInstalled    uint64   `json:"files_installed"`
	BytesReceived     uint64   `json:"bytes_received"`
	// MissingBytes is the number of bytes that the current poll has yet to fetch.
	MissingBytes uint64 `json:"missing_bytes"`
}

// String returns the line that `broadside status` shows for the source. The line does not
// change every second, because `status --watch` prints a line again whenever it changes.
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
