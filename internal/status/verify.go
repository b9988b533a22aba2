package status

import (
	"context"
	"net/http"
	"time"
)

// progressInterval is the shortest time between two progress lines of POST /v1/verify or of a
// Job.
const progressInterval = 200 * time.Millisecond

// A Verification holds the progress and the findings of a check of the store.
type Verification struct {
	Done       bool   `json:"done"`
	Files      int    `json:"files"` // the number of files that were found intact
	Bytes      uint64 `json:"bytes"`
	TotalBytes uint64 `json:"total_bytes"`
	Faulty     int    `json:"faulty"`
	// Faults lists the first MaxFaults faulty files. Only the last line of the answer has it.
	Faults []Fault `json:"faults,omitzero"`
}

// MaxFaults is the maximum length of Verification.Faults.
const MaxFaults = 1000

// A Fault describes a file that does not match its certificate.
type Fault struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the catalogue
	Cause    string `json:"cause"`
}

func serveVerify(device Device) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, stop := context.WithCancel(r.Context())
		defer stop()
		out := newStream[Verification](w)
		var lastReport time.Time
		result, err := device.Verify(ctx, func(v Verification) {
			if time.Since(lastReport) < progressInterval {
				return
			}
			lastReport = time.Now()
			v.Faults = nil
			if err := out.send(v); err != nil {
				stop()
			}
		})
		if err == nil {
			_ = out.send(result) // An error means that the client has disconnected.
		}
	}
}
