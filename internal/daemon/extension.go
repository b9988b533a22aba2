package daemon

import (
	"context"
	"log/slog"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/internal/node/engine"
	"broadside/internal/status"
)

// An Extension runs alongside the sync over raw frames. The optional modes are the only one.
// No failure of an extension may stop the daemon.
type Extension interface {
	// Run must not return before ctx has ended. After that it must return within a few
	// seconds, even if a mode hangs. The daemon releases the radio when Run returns.
	Run(ctx context.Context)
	// Report returns the state of each mode by name, and the modes' health warnings.
	Report() (map[string]status.Mode, []status.Warning)
	// Routes returns the routes to add to the status socket, by path.
	Routes() map[string]status.Route
}

// A Host gives an Extension access to the parts of the daemon that it may use.
type Host struct {
	// Config returns the current configuration. A change to a mode's own keys takes effect
	// only when the daemon is restarted.
	Config func() *config.Config
	Store  *filestore.Store
	Trust  *certs.Trust
	Radio  func() status.Radio
	// Neighbours returns the peers that the primary node hears on the radio.
	Neighbours func() []node.Neighbour
	// NewSecondNode creates a second node on the device's store, for sync over TCP. The
	// device's status includes that node until cfg.Context ends. Only one second node can
	// exist at a time. The caller must run serve alongside the engine's loops: it answers the
	// daemon's requests to that node.
	NewSecondNode func(cfg node.Config) (e *engine.Engine, serve func(context.Context))
	Log           *slog.Logger
}

func (d *daemon) host() Host {
	return Host{
		Config: d.local.Config, Store: d.local.store, Trust: d.local.trust, Radio: d.radio.State,
		Neighbours: d.engine.Neighbours, NewSecondNode: d.newSecondNode, Log: d.local.log,
	}
}
