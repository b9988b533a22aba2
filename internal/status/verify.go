package status

import (
	"context"
	"net/http"
	"time"
)

// reportEvery is how often POST /v1/verify tells how far it is.
const reportEvery = 200 * time.Millisecond

// A Verification is how far a check of the store has come, and what it has found.
type Verification struct {
	Done       bool   `json:"done"`
	Files      int    `json:"files"` // found sound
	Bytes      uint64 `json:"bytes"`
	TotalBytes uint64 `json:"total_bytes"`
	Faulty     int    `json:"faulty"`
	// Faults is only in the last line, and has the first MaxFaults of Faulty.
	Faults []Fault `json:"faults,omitzero"`
}

// MaxFaults bounds Verification.Faults.
const MaxFaults = 1000

// A Fault is a file that is not as its certificate says.
type Fault struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the catalogue
	Cause    string `json:"cause"`
}

func serveVerify(device Device) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, stop := context.WithCancel(r.Context())
		defer stop()
		out, last := newStream[Verification](w), time.Time{}
		result, err := device.Verify(ctx, func(v Verification) {
			if time.Since(last) < reportEvery {
				return
			}
			last, v.Faults = time.Now(), nil
			if out.send(v) != nil {
				stop()
			}
		})
		if err == nil {
			_ = out.send(result) // the client has left
		}
	}
}
