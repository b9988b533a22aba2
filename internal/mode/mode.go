// Package mode runs the optional IP modes beside raw sync, and keeps their faults
// from it. Each mode is a package below this one. The core imports none of them:
// internal/cli wires them into the daemon.
package mode

import (
	"context"

	"broadside/internal/status"
)

// A Mode is one optional protocol. Making one does no I/O and cannot fail.
//
// Run and Serve are called again, after a pause, if they fail or panic. They start
// their goroutines with a Group, so that a panic in one is theirs and not the daemon's.
type Mode interface {
	// Run does what needs no network, until ctx ends.
	Run(ctx context.Context) error
	// Serve works on one interface until ctx ends, which it does when the interface or
	// its address goes. It runs beside Run, and once for each interface.
	Serve(ctx context.Context, link Link) error
	// Report is called every second. It does no I/O, and waits for no lock that is held
	// during any.
	Report() Report
	// Routes returns what the mode adds to the status socket, by path.
	Routes() map[string]status.Route
}

// A Report is what `status` shows of a mode.
type Report struct {
	Summary  string            // one line
	Counters map[string]uint64 // since the daemon's start
	Detail   any               // marshals to a JSON object, or is nil
	Health   []status.Warning
}

// A Plan is a mode and where it is to run.
type Plan struct {
	Name    string // as its section of the configuration
	Mode    Mode
	Sources []Source
}
