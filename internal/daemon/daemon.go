// Package daemon runs a node on a real radio: it joins the store, the radio's
// keeper, the sources and the status socket.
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
	"broadside/internal/content/importer/poll"
	"broadside/internal/node"
	"broadside/internal/node/engine"
	"broadside/internal/radio"
	"broadside/internal/status"
	"broadside/internal/version"
	"broadside/rawlink"
)

// gcPercent trades a little time for memory. Moving a large file makes next to
// no garbage, so the collector seldom runs either way.
const gcPercent = 25

// Run syncs as the configuration at path says, until ctx ends or something fails
// for good. It reads the file again on SIGHUP. extend makes what is to run beside.
func Run(ctx context.Context, path string, log *slog.Logger, extend func(context.Context, Host) Extension) (err error) {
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
	// The radio and its node outlast the modes, which take their leave over it.
	onAir, endRadio := context.WithCancel(context.WithoutCancel(ctx))
	defer endRadio()
	d := newDevice(onAir, local, path)
	d.extension = extend(ctx, d.host())
	log.Info("running", "version", version.String(), "interface", cfg.Radio.Interface, "store", cfg.Store.Dir)
	defer d.requests.Lock() // the store must outlive them
	group.Go(func() error { return d.radio.Run(onAir, traffic{d.engine}) })
	startLoops(onAir, group, d.engine.Loops(watchdog())...)
	group.Go(func() error {
		defer endRadio()
		d.extension.Run(ctx)
		return nil
	})
	group.Go(func() error { return status.Serve(ctx, listener, d, d.extension.Routes(), log) })
	startLoops(ctx, group, d.loops(hangups)...)
	return group.Wait()
}

func startLoops(ctx context.Context, group *errgroup.Group, loops ...func(context.Context)) {
	for _, loop := range loops {
		group.Go(func() error {
			loop(ctx)
			return nil
		})
	}
}

// traffic implements radio.Traffic.
type traffic struct{ *engine.Engine }

func (t traffic) RunLink(ctx context.Context, raw *rawlink.Link) error {
	return t.Engine.RunLink(ctx, raw)
}

func newDevice(ctx context.Context, local *Local, path string) *device {
	cfg := local.Config()
	d := &device{
		local: local, path: path, started: cfg,
		radio: radio.New(cfg.Radio, local.log), sources: poll.New(local.store, local.log, local.seeding),
	}
	d.engine = d.newEngine(node.Config{
		Context: ctx, Signal: d.radio.Signal, SendRate: d.radio.SendRate, BroadcastRate: d.radio.BroadcastRate,
	})
	local.changed = d.reconsider
	return d
}

// newEngine fills in what all of the device's nodes have in common.
func (d *device) newEngine(cfg node.Config) *engine.Engine {
	cfg.Store, cfg.Trust, cfg.Subscribe, cfg.Log = d.local.store, d.local.trust, d.local.wanted(), d.local.log
	cfg.Random = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	cfg.Contact = func(c status.Contact, ended bool) {
		event := status.Event{Type: status.ContactBegun, Contact: &c}
		if ended {
			event.Type = status.ContactEnded
		}
		d.local.events.Publish(event)
	}
	return engine.New(cfg)
}

// loops are those that the radio can do without.
func (d *device) loops(hangups <-chan os.Signal) []func(context.Context) {
	return []func(context.Context){d.sources.Run, d.local.runHook, d.local.scrub, func(ctx context.Context) { d.supervise(ctx, hangups) }}
}
