// Package mode runs the optional IP modes alongside raw sync, and keeps their failures from
// affecting it. Each mode is a package below this one. The core must not import any of them:
// internal/cli connects them to the daemon.
package mode

import (
	"context"

	"broadside/internal/status"
)

// A Mode is one optional protocol. Its constructor must do no I/O and cannot fail.
//
// If Run or Serve fails or panics, it is called again after a delay. Both must start their
// goroutines with a Group, so that a panic in a goroutine stops only the mode and not the daemon.
type Mode interface {
	// Run does the work that needs no network, until ctx ends.
	Run(ctx context.Context) error
	// Serve works on one interface until ctx ends. That happens when the interface disappears or
	// loses its address. Serve is called once for each interface, and runs at the same time as Run.
	Serve(ctx context.Context, link Link) error
	// Report is called every second. It must do no I/O, and must not wait for a lock that is held
	// during I/O.
	Report() Report
	// Routes returns the routes that the mode adds to the status socket, by path.
	Routes() map[string]status.Route
}

// A Report is what `status` shows of a mode.
type Report struct {
	Summary  string            // one line
	Counters map[string]uint64 // totals since the daemon started
	Detail   any               // marshals to a JSON object, or is nil
	Health   []status.Warning
}

// A Plan is a mode together with the interfaces on which it should run.
type Plan struct {
	Name         string // the name of the mode's section in the configuration
	Mode         Mode
	LinkWatchers []LinkWatcher
}
