// Package trace holds where vehicles were and when, and reads that from the files that
// simulators and fleet trackers write.
package trace

import "time"

// A Fix is one known position.
type Fix struct {
	Time float64 // seconds since the trace's first fix
	X, Y float32 // metres east and north, from a point within some kilometres of the fixes
}

// Towards returns the position at a time between two fixes, on a straight line.
func (f Fix) Towards(next Fix, time float64) Fix {
	part := float32((time - f.Time) / (next.Time - f.Time))
	return Fix{time, f.X + part*(next.X-f.X), f.Y + part*(next.Y-f.Y)}
}

// A Track is one vehicle.
type Track struct {
	Name  string
	Fixes []Fix // at least one, with rising times
}

// A Trace is all the vehicles. The order of its tracks is that of their names.
type Trace struct {
	Tracks []Track
	// Start is the time of the first fix, or zero if the input has no dates.
	Start time.Time
	// Project turns degrees into the trace's metres. It is nil if the input has no degrees.
	Project func(latitude, longitude float64) (x, y float32)
	// Notes say what was assumed or left out in reading, for the user to see.
	Notes []string
}

// Duration returns the seconds from the first fix to the last.
func (t *Trace) Duration() (seconds float64) {
	for _, track := range t.Tracks {
		seconds = max(seconds, track.Fixes[len(track.Fixes)-1].Time)
	}
	return seconds
}
