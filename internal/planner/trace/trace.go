// Package trace represents where vehicles were and when. It reads that from the files that traffic
// simulators and fleet trackers write. It never writes a file, and knows nothing about radios or
// updates.
package trace

import "time"

// A Fix is one known position.
type Fix struct {
	Time float64 // seconds since the trace's first fix
	X, Y float32 // metres east and north of a point within a few kilometres of the fixes
}

// Towards returns the position at a time between two fixes, assuming a straight line and a constant
// speed.
func (f Fix) Towards(next Fix, time float64) Fix {
	fraction := float32((time - f.Time) / (next.Time - f.Time))
	return Fix{time, f.X + fraction*(next.X-f.X), f.Y + fraction*(next.Y-f.Y)}
}

// A Track is the fixes of one vehicle.
type Track struct {
	Name  string
	Fixes []Fix // at least one, with strictly increasing times
}

// A Trace has the tracks of all vehicles, sorted by name.
type Trace struct {
	Tracks []Track
	// Start is the time of the first fix, or zero if the input has no dates.
	Start time.Time
	// Project converts degrees to the trace's metres. It is nil if the input is not in degrees.
	Project func(latitude, longitude float64) (x, y float32)
	// Notes tell the user what was assumed or left out while reading.
	Notes []string
}

// Duration returns the seconds from the first fix to the last.
func (t *Trace) Duration() (seconds float64) {
	for _, track := range t.Tracks {
		seconds = max(seconds, track.Fixes[len(track.Fixes)-1].Time)
	}
	return seconds
}
