// Package status is the daemon's local interface: HTTP and JSON on a Unix socket, with a typed
// client. It reaches the daemon only through the [Device] interface, and never touches the
// store or the radio.
//
// Outside scripts rely on every route and JSON field name here, so they must not change.
// docs/reference/status.md describes them.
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

// Store describes how full the store is.
type Store struct {
	Dir          string `json:"dir"`
	UsedBytes    uint64 `json:"used_bytes"`
	FreeBytes    uint64 `json:"free_bytes"`
	QuotaBytes   uint64 `json:"quota_bytes"` // 0 if there is no quota
	ReserveBytes uint64 `json:"reserve_bytes"`
}

// MaxTransfers is the maximum length of Status.Transfers.
const MaxTransfers = 8

// A Transfer is a file that is arriving from a peer.
type Transfer struct {
	Provider string `json:"provider"`
	Name     string `json:"name"`
	Peer     string `json:"peer"`
	Incoming
}

// FileCounts counts the files that GET /v1/files lists, except the withdrawn ones.
type FileCounts struct {
	Total    int    `json:"total"`
	Complete int    `json:"complete"`
	Partial  int    `json:"partial"`
	Wanted   int    `json:"wanted"`
	Bytes    uint64 `json:"bytes"` // the total size of the installed files
	// MissingBytes is the number of bytes that the partial files still lack.
	MissingBytes uint64 `json:"missing_bytes"`
}

// Bytes counts the bytes of blobs that were transferred since the daemon started.
type Bytes struct {
	// Received counts the verified content that came from peers, without hash tree nodes or
	// duplicates.
	Received uint64 `json:"received"`
	// Sent counts what was sent to peers, including hash tree nodes and retransmissions.
	Sent uint64 `json:"sent"`
	// Duplicate counts what arrived a second time.
	Duplicate uint64 `json:"duplicate"`
	// Saved is the full size of the files that arrived as patches or compressed, minus the
	// bytes that they needed.
	Saved uint64 `json:"saved"`
}

// Counters counts events since the daemon started.
type Counters struct {
	Contacts          uint64 `json:"contacts"`
	FilesInstalled    uint64 `json:"files_installed"`
	FramesSent        uint64 `json:"frames_sent"`
	FramesReceived    uint64 `json:"frames_received"`
	SignaturesChecked uint64 `json:"signatures_checked"`
	// Refused counts the data from peers that was rejected as invalid or untrusted, by reason.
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
	Complete  = "complete"  // the newest known version is installed
	Partial   = "partial"   // a newer version has begun to arrive
	Wanted    = "wanted"    // no version is installed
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
	// The fields from Version to Shared describe the installed version. Version is 0 if no
	// version is installed.
	Version   uint32    `json:"version"`
	Size      uint64    `json:"size"`
	SHA256    string    `json:"sha256,omitempty"`
	Priority  uint8     `json:"priority"`
	Published time.Time `json:"published,omitzero"`
	// Shared reports whether the file is shared with other devices. It is false if the key
	// that signed the file has been revoked or replaced, or is no longer trusted.
	Shared bool `json:"shared"`
	// Subscribed is false if no subscription matches the file. Such a file stays only until
	// its space is needed.
	Subscribed bool `json:"subscribed"`
	// Progress is the fraction of the newest known version that has arrived, from 0 to 1.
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
	Peers  []Contact `json:"peers"`  // the peers that are in range
	Recent []Contact `json:"recent"` // the peers that have left, the most recent first
}

// A Contact describes one period in which a peer is, or was, in range.
type Contact struct {
	Address         string  `json:"address"`
	DurationSeconds float64 `json:"duration_seconds"`
	SilentSeconds   float64 `json:"silent_seconds"` // the time since the peer was last heard
	FrameSize       int     `json:"frame_size"`
	BytesReceived   uint64  `json:"bytes_received"`
	BytesSent       uint64  `json:"bytes_sent"`
	FilesReceived   int     `json:"files_received"`
	SignalDBm       int     `json:"signal_dbm,omitempty"` // the strongest signal, or 0 if the WiFi card reports none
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
	c.Total = c.Complete + c.Partial + c.Wanted
	c.Bytes += f.Size
}
