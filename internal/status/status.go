// Package status is the daemon's local interface: HTTP and JSON on a Unix
// socket, with a typed client. Outside scripts rely on every route and field
// name here; docs/reference/status.md describes them.
package status

import "time"

// Status answers GET /v1/status.
type Status struct {
	Version       string          `json:"version"`
	UptimeSeconds float64         `json:"uptime_seconds"`
	Radio         Radio           `json:"radio"`
	Peers         int             `json:"peers"`
	Files         FileCounts      `json:"files"`
	Providers     []Provider      `json:"providers"`
	Store         Store           `json:"store"`
	Transfers     []Transfer      `json:"transfers"`
	Sources       []Source        `json:"sources"`
	Modes         map[string]Mode `json:"modes"`
	Bytes         Bytes           `json:"bytes"`
	Counters      Counters        `json:"counters"`
	Health        []Warning       `json:"health"`
}

// Store is how full the store is.
type Store struct {
	Dir          string `json:"dir"`
	UsedBytes    uint64 `json:"used_bytes"`
	FreeBytes    uint64 `json:"free_bytes"`
	QuotaBytes   uint64 `json:"quota_bytes"` // 0 for none
	ReserveBytes uint64 `json:"reserve_bytes"`
}

// MaxTransfers bounds Status.Transfers.
const MaxTransfers = 8

// A Transfer is a file that is arriving from a peer.
type Transfer struct {
	Provider string `json:"provider"`
	Name     string `json:"name"`
	Peer     string `json:"peer"`
	Incoming
}

// FileCounts counts the files of GET /v1/files, less the withdrawn ones.
type FileCounts struct {
	Total    int    `json:"total"`
	Complete int    `json:"complete"`
	Partial  int    `json:"partial"`
	Wanted   int    `json:"wanted"`
	Bytes    uint64 `json:"bytes"` // in the files that are in place
	// MissingBytes is what the partial files still lack.
	MissingBytes uint64 `json:"missing_bytes"`
}

// Bytes counts blob bytes since the start.
type Bytes struct {
	// Received is the verified content taken from peers, without tree nodes or
	// duplicates.
	Received uint64 `json:"received"`
	// Sent includes tree nodes and what was sent again.
	Sent uint64 `json:"sent"`
	// Duplicate is what arrived a second time.
	Duplicate uint64 `json:"duplicate"`
	// Saved is how much less than their size files took as patches or compressed.
	Saved uint64 `json:"saved"`
}

// Counters counts events since the start.
type Counters struct {
	Contacts          uint64 `json:"contacts"`
	FilesInstalled    uint64 `json:"files_installed"`
	FramesSent        uint64 `json:"frames_sent"`
	FramesReceived    uint64 `json:"frames_received"`
	SignaturesChecked uint64 `json:"signatures_checked"`
	// Refused counts what peers sent that was not to be believed, by reason.
	Refused map[string]uint64 `json:"refused"`
	// Dropped counts what could not be used or had no room, by reason.
	Dropped map[string]uint64 `json:"dropped"`
}

// A Warning is something that keeps the device from doing all of its job.
type Warning struct {
	Code    string `json:"code"`
	Message string `json:"message"`
	Hint    string `json:"hint"`
}

// The states of a File.
const (
	Complete  = "complete"  // the newest known version is in place
	Partial   = "partial"   // a newer version has begun to arrive
	Wanted    = "wanted"    // no version is in place
	Withdrawn = "withdrawn" // the provider has removed it
)

// Files answers GET /v1/files.
type Files struct {
	Files []File `json:"files"`
}

// A File is one file that the device holds or wants.
type File struct {
	Provider string `json:"provider"`
	Name     string `json:"name"`
	State    string `json:"state"`
	// Version, and the fields down to Shared, describe the version that is in
	// place. Version is 0 if none is.
	Version   uint32    `json:"version"`
	Size      uint64    `json:"size"`
	SHA256    string    `json:"sha256,omitempty"`
	Priority  uint8     `json:"priority"`
	Published time.Time `json:"published,omitzero"`
	// Shared is false if its key has been revoked, replaced or distrusted.
	Shared bool `json:"shared"`
	// Subscribed is false for a file that stays only until its space is needed.
	Subscribed bool `json:"subscribed"`
	// Progress runs from 0 to 1, towards the newest known version.
	Progress float64   `json:"progress"`
	Incoming *Incoming `json:"incoming,omitempty"`
	// NoRoom is the size of a newer version that does not fit, if there is one.
	NoRoom uint64 `json:"no_room_for_bytes,omitempty"`
}

// Incoming is the version of a file that has begun to arrive.
type Incoming struct {
	Version  uint32 `json:"version"`
	Size     uint64 `json:"size"`
	Received uint64 `json:"received"`
}

// Peers answers GET /v1/peers.
type Peers struct {
	Peers  []Contact `json:"peers"`  // in range now
	Recent []Contact `json:"recent"` // gone, the latest first
}

// A Contact is the time that one peer has been, or was, in range.
type Contact struct {
	Address         string  `json:"address"`
	DurationSeconds float64 `json:"duration_seconds"`
	SilentSeconds   float64 `json:"silent_seconds"` // since it was last heard
	FrameSize       int     `json:"frame_size"`
	BytesReceived   uint64  `json:"bytes_received"`
	BytesSent       uint64  `json:"bytes_sent"`
	FilesReceived   int     `json:"files_received"`
	SignalDBm       int     `json:"signal_dbm,omitempty"` // the strongest, if the card tells
}

// Add counts a file.
func (c *FileCounts) Add(f File) {
	switch f.State {
	case Complete:
		c.Complete++
	case Partial:
		c.Partial++
		c.MissingBytes += f.Incoming.Size - f.Incoming.Received
	case Wanted:
		c.Wanted++
	}
	c.Total, c.Bytes = c.Complete+c.Partial+c.Wanted, c.Bytes+f.Size
}
