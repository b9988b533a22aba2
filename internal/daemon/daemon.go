// Package daemon runs a node on a real radio. It connects the store, the radio manager, the
// polled sources and the status socket. It must not import the optional modes: the caller
// passes them in as an [Extension].
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"sync/atomic"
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

// gcPercent makes the garbage collector run earlier than by default, which costs a little time
// and saves memory. Transferring a large file makes almost no garbage, so the collector seldom
// runs with either setting.
const gcPercent = 25

// Run loads the configuration file at path and syncs until ctx ends or an error occurs that it
// cannot recover from. It reloads the file on SIGHUP. It calls newExtension once, to create
// what runs alongside the sync. log must not wait for its output: see [Open].
func Run(ctx context.Context, path string, log *slog.Logger, newExtension func(context.Context, Host) Extension) (err error) {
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
		log.Warn("the store's index was rebuilt from the store's journal", "cause", cause)
	}
	listener, err := status.Listen(ctx, cfg.Status.Socket)
	if err != nil {
		return err
	}
	defer listener.Close()

	group, ctx := errgroup.WithContext(ctx)
	// The radio and its node stop after the optional modes, because a mode may use the radio
	// to tell its peers that it is leaving.
	radioCtx, stopRadio := context.WithCancel(context.WithoutCancel(ctx))
	defer stopRadio()
	d := newDaemon(radioCtx, local, path)
	d.extension = newExtension(ctx, d.host())
	log.Info("running", "version", version.String(), "interface", cfg.Radio.Interface, "store", cfg.Store.Dir)
	// Wait for the requests that use the store, and refuse new ones, before the store is
	// closed.
	defer d.requests.Lock()
	group.Go(func() error { return d.radio.Run(radioCtx, radioTraffic{d.engine}) })
	startLoops(radioCtx, group, d.engine.Loops(watchdog())...)
	group.Go(func() error {
		defer stopRadio()
		d.extension.Run(ctx)
		return nil
	})
	group.Go(func() error { return status.Serve(ctx, listener, d, d.extension.Routes(), log) })
	startLoops(ctx, group, d.backgroundLoops(hangups)...)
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

// radioTraffic adapts an engine to the interface radio.Traffic.
type radioTraffic struct{ *engine.Engine }

func (t radioTraffic) RunLink(ctx context.Context, raw *rawlink.Link) error {
	return t.Engine.RunLink(ctx, raw)
}

// A daemon holds everything that Run has started. It implements status.Device for the status
// socket.
type daemon struct {
	local  *LocalStore
	engine *engine.Engine
	radio  *radio.Manager
	// sources writes directly to the store. The node learns of those files from the store.
	sources *poll.Poller

	extension  Extension
	secondNode secondNodeSlot

	configPath  string         // the configuration file
	startConfig *config.Config // the configuration that the daemon started with
	// reloadWarning is the warning from the last reload, or nil if there was none.
	reloadWarning atomic.Pointer[status.Warning]

	// requests is held for reading by each request that may write to the store. Run locks it
	// for writing before it closes the store.
	requests sync.RWMutex
}

func newDaemon(ctx context.Context, local *LocalStore, path string) *daemon {
	cfg := local.Config()
	d := &daemon{
		local:       local,
		configPath:  path,
		startConfig: cfg,
		radio:       radio.New(cfg.Radio, local.log),
		sources:     poll.New(local.store, local.log, local.polling),
	}
	d.engine = d.newEngine(node.Config{
		Context: ctx, Signal: d.radio.Signal, SendRate: d.radio.SendRate, BroadcastRate: d.radio.BroadcastRate,
	})
	local.onSettingsChanged = d.applySettings
	return d
}

// newEngine completes cfg with the settings that the primary and the second node have in
// common, and creates an engine from it.
func (d *daemon) newEngine(cfg node.Config) *engine.Engine {
	cfg.Store = d.local.store
	cfg.Trust = d.local.trust
	cfg.Subscribe = d.local.subscribed()
	cfg.Log = d.local.log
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

// applySettings gives changed subscriptions and trust to the nodes and the poller.
func (d *daemon) applySettings() {
	d.engine.Reconfigure(d.local.subscribed())
	d.secondNode.notifySettingsChanged()
	d.sources.Reconfigure()
}

// backgroundLoops returns the loops that the radio does not depend on. They stop as soon as
// the daemon is asked to stop, while the radio may run a little longer.
func (d *daemon) backgroundLoops(hangups <-chan os.Signal) []func(context.Context) {
	return []func(context.Context){d.sources.Run, d.local.runHook, d.local.scrub, func(ctx context.Context) { d.reloadAndReportLoop(ctx, hangups) }}
}
