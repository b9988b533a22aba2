// Package radio keeps a link open for as long as the daemon runs. It waits for the
// card, sets it up again whenever it is lost, and decides when it needs a reset.
package radio

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"

	"broadside/driver"
	"broadside/internal/base/wake"
	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/internal/status"
	"broadside/rawlink"
)

// Traffic is what uses the radio.
type Traffic interface {
	// RunLink moves frames over link until ctx ends, when it returns nil, or the link
	// fails. It closes the link, and every contact ends with it.
	RunLink(ctx context.Context, link *rawlink.Link) error
	// Neighbours returns the peers in range.
	Neighbours() []node.Neighbour
}

// A Manager looks after the card and the link. Its methods are safe from any
// goroutine, and all but Run return at once.
type Manager struct {
	cfg     config.Radio
	machine machine
	signals atomic.Pointer[map[rawlink.Addr]driver.Station] // nil if the card tells none
	curious wake.Signal                                     // a peer is not among the signals

	// Only Run uses these.
	log           sparingLog
	changes       <-chan struct{}
	card          card // kept while it is plugged in, for it knows how it was found
	retries       retries
	symptoms      symptoms
	acquaintances acquaintances

	mu     sync.Mutex
	link   link
	drops  map[string]uint64 // of the links before this one
	status status.Radio
	health []status.Warning
}

// New touches nothing yet.
func New(cfg config.Radio, log *slog.Logger) *Manager { return newKeeper(cfg, log, newHost(cfg)) }

func newKeeper(cfg config.Radio, log *slog.Logger, m machine) *Manager {
	return &Manager{
		cfg: cfg, machine: m, log: sparingLog{log: log}, curious: wake.NewSignal(), drops: map[string]uint64{},
		status: status.Radio{Interface: cfg.Interface, Mode: cfg.Mode, State: status.RadioStarting},
	}
}

// Run gives traffic the radio until ctx ends, and then gives the card back. An error
// ends the daemon: it is one that waiting cannot mend, seen at the first attempt.
func (k *Manager) Run(ctx context.Context, traffic Traffic) (err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer func() { err = errors.Join(err, k.release()) }()
	k.changes, k.acquaintances = k.machine.watch(ctx), newAcquaintances(k.cfg.MAC == config.MACRandom)
	for first := true; ctx.Err() == nil; first = false {
		link, err := k.connect(ctx)
		switch {
		case err == nil:
			k.use(ctx, link, traffic)
		case ctx.Err() != nil:
		case first && faultOf(err).Kind == driver.Unusable:
			return err
		default:
			k.showFault(err)
			k.wait(ctx, k.retries.afterFailure(faultOf(err).Kind))
		}
	}
	return nil
}

// connect opens the link last, because setting up a card changes its MTU and address.
func (k *Manager) connect(ctx context.Context) (_ link, err error) {
	if k.card != nil {
		err = k.card.Reset(ctx)
		if err != nil && faultOf(err).Kind == driver.Missing {
			_ = k.release() // there is nothing to give back
		}
	}
	if k.card == nil {
		k.card, err = k.machine.claim(ctx)
	}
	if err != nil {
		return nil, err
	}
	return k.machine.open()
}

// use returns when it is time to connect again.
func (k *Manager) use(ctx context.Context, l link, traffic Traffic) {
	k.retries.connected()
	err := k.serve(ctx, l, traffic)
	if why, ok := errors.AsType[symptom](err); ok {
		k.showReset(why)
	} else if ctx.Err() == nil {
		k.showFault(err)
		k.wait(ctx, k.retries.afterLoss())
	}
}

func (k *Manager) release() (err error) {
	if k.card != nil {
		err, k.card = k.card.Close(), nil
	}
	return err
}

// State returns how the radio is now.
func (k *Manager) State() status.Radio {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.status
}

// Health returns the radio's warnings. It is asked every second, and must be cheap.
func (k *Manager) Health() []status.Warning {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.health
}

// Drops counts by reason the frames that all links since the start have dropped.
func (k *Manager) Drops() map[string]uint64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.allDrops()
}

func (k *Manager) allDrops() map[string]uint64 {
	all := maps.Clone(k.drops)
	if k.link != nil {
		for reason, count := range k.link.Drops() {
			all[reason] += count
		}
	}
	return all
}

// Signal returns how strongly a peer was last heard, in dBm, or 0 if that is not
// known. It is called with the node's lock held, so it may not wait for the kernel
// or for a call to Traffic.
func (k *Manager) Signal(peer rawlink.Addr) int { return k.station(peer).SignalDBm }

// SendRate returns likewise the rate of the last frame to a peer, in Mbit/s.
func (k *Manager) SendRate(peer rawlink.Addr) float64 { return k.station(peer).SendRate }

// BroadcastRate returns the rate that the card took, in Mbit/s, or 0 while it is not
// up. Mode "none" sets none, and believes the configuration.
func (k *Manager) BroadcastRate() float64 {
	if k.cfg.Mode == config.ModeNone {
		return k.cfg.BroadcastRate
	}
	return k.State().BroadcastRate
}

func (k *Manager) station(peer rawlink.Addr) driver.Station {
	signals := k.signals.Load()
	if signals == nil {
		return driver.Station{}
	}
	station, known := (*signals)[peer]
	if !known {
		k.curious.Notify()
	}
	return station
}
