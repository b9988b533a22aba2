// Package daemon runs a node on a real radio: it joins the store, the radio's
// keeper, the sources and the status socket, and supplies the clock and the
// goroutines that the node does without.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"golang.org/x/sync/errgroup"

	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/internal/radio"
	"broadside/internal/status"
	"broadside/internal/version"
)

// gcPercent trades a little time for memory. Moving a large file makes next to
// no garbage, so the collector seldom runs either way.
const gcPercent = 40

// Run syncs as the configuration at path says, until ctx ends or something fails
// for good. It reads the file again on SIGHUP.
func Run(ctx context.Context, path string, log *slog.Logger) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	local, err := Open(ctx, cfg, log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, local.store.Close()) }()
	if cause := local.store.Rebuilt(); cause != nil {
		log.Warn("the index was rebuilt from the journal", "cause", cause)
	}
	listener, err := status.Listen(ctx, cfg.Status.Socket)
	if err != nil {
		return err
	}
	defer listener.Close()

	group, ctx := errgroup.WithContext(ctx)
	d := newDevice(ctx, local, path)
	log.Info("running", "version", version.String(), "interface", cfg.Radio.Interface, "store", cfg.Store.Dir)
	defer d.requests.Lock() // the store must outlive them
	group.Go(func() error { return d.radio.Run(ctx, d.engine) })
	group.Go(func() error { return status.Serve(ctx, listener, d, log) })
	for _, loop := range []func(context.Context){
		d.engine.run, d.sources.run, local.hook.Run, local.scrub, func(ctx context.Context) { d.supervise(ctx, hangups) },
	} {
		group.Go(func() error {
			loop(ctx)
			return nil
		})
	}
	return group.Wait()
}

func newDevice(ctx context.Context, local *Local, path string) *device {
	cfg := local.Config()
	d := &device{
		local: local, path: path, started: cfg,
		engine: newEngine(), radio: radio.New(cfg.Radio, local.log), sources: newSources(local, local.log),
	}
	d.engine.node = node.New(node.Config{
		Store: local.store, Trust: local.trust, Subscribe: local.wanted(), Worker: d.engine, Log: local.log, Context: ctx,
		Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Signal: d.radio.Signal,
		SendRate: d.radio.SendRate, BroadcastRate: d.radio.BroadcastRate,
		Contact: func(c status.Contact, ended bool) {
			event := status.Event{Type: status.ContactBegun, Contact: &c}
			if ended {
				event.Type = status.ContactEnded
			}
			local.events.Publish(event)
		},
	})
	return d
}
