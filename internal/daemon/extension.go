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

// An Extension is what runs beside raw sync: the optional modes. Nothing that it does
// ends the daemon.
type Extension interface {
	// Run returns only once ctx has ended, and then within a few seconds whatever hangs.
	// The radio is given back after that.
	Run(ctx context.Context)
	Report() (map[string]status.Mode, []status.Warning)
	Routes() map[string]status.Route
}

// A Host is what the daemon lends to an Extension.
type Host struct {
	// Config returns the configuration in force. The modes' own keys change only at a start.
	Config func() *config.Config
	Store  *filestore.Store
	Trust  *certs.Trust
	Radio  func() status.Radio
	// Neighbours returns the peers of raw sync.
	Neighbours func() []node.Neighbour
	// NewSecondNode makes a second node on the device's store, which shows in its status until
	// cfg.Context ends. There is room for one at a time. attend has to run beside its loops.
	NewSecondNode func(cfg node.Config) (e *engine.Engine, attend func(context.Context))
	Log           *slog.Logger
}

func (d *device) host() Host {
	return Host{
		Config: d.local.Config, Store: d.local.store, Trust: d.local.trust, Radio: d.radio.State,
		Neighbours: d.engine.Neighbours, NewSecondNode: d.lodge, Log: d.local.log,
	}
}
