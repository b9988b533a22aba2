// Package daemon runs a node on a real radio: it opens the store, the card, the
// link and the status socket, and supplies the clock and the goroutines that
// the node does without.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"runtime/debug"

	"golang.org/x/sync/errgroup"

	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/internal/status"
	"broadside/internal/version"
)

// gcPercent trades a little time for memory. Moving a large file makes next to
// no garbage, so the collector seldom runs either way.
const gcPercent = 40

// Run syncs until ctx ends or something fails for good.
func Run(ctx context.Context, cfg *config.Config, log *slog.Logger) (err error) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	local, err := Open(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, local.Close()) }()
	if cause := local.store.Rebuilt(); cause != nil {
		log.Warn("the index was rebuilt from the journal", "cause", cause)
	}
	listener, err := status.Listen(ctx, cfg.Status.Socket)
	if err != nil {
		return err
	}
	defer listener.Close()

	radio, err := openRadio(ctx, cfg.Radio, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, radio.close()) }()

	e := newEngine(radio.link)
	nodeConfig := local.nodeConfig(log)
	nodeConfig.Addr, nodeConfig.MaxFrame, nodeConfig.Worker = radio.link.Addr(), radio.link.MTU(), e
	if e.node, err = node.New(nodeConfig); err != nil {
		return err
	}
	log.Info("running", "version", version.String(), "interface", cfg.Radio.Interface,
		"address", radio.link.Addr(), "mtu", radio.link.MTU(), "store", cfg.Store.Dir)

	d := &device{engine: e, radio: radio, store: local.store}
	defer d.imports.Lock() // the store must outlive them
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return e.run(ctx) })
	group.Go(func() error { return status.Serve(ctx, listener, d, log) })
	return group.Wait()
}
