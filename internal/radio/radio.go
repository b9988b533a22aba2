// Package radio keeps a link open for as long as the daemon runs. It waits for the card,
// sets it up again whenever it is lost, and decides when it needs a reset. It does not
// read or write frames itself, and changes the card only through package driver.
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
	// RunLink sends and receives frames on link until the link fails or ctx ends. In the
	// second case it returns nil. It closes the link, which ends every contact.
	RunLink(ctx context.Context, link *rawlink.Link) error
	// Neighbours returns the peers in range.
	Neighbours() []node.Neighbour
}

// A Manager maintains the card and the link. Its methods are safe for concurrent use, and
// all except Run return at once.
type Manager struct {
	cfg           config.Radio
	machine       machine
	stations      atomic.Pointer[map[rawlink.Addr]driver.Station] // the stations in range; nil if the card reports none
	stationWanted wake.Signal                                     // notified when a peer is missing from stations

	// Only Run uses these.
	log     rateLimitedLog
	changes <-chan struct{}
	// card is kept for as long as it is plugged in, because it holds the settings to
	// restore at the end.
	card        card
	retries     retries
	symptoms    symptomDetector
	recentPeers recentPeers

	mu     sync.Mutex
	link   link
	drops  map[string]uint64 // frames dropped by earlier links
	status status.Radio
	health []status.Warning
}

// New returns a Manager. It does not touch the card until Run is called.
func New(cfg config.Radio, log *slog.Logger) *Manager {
	return newManager(cfg, log, newRealMachine(cfg))
}

func newManager(cfg config.Radio, log *slog.Logger, machine machine) *Manager {
	return &Manager{
		cfg: cfg, machine: machine, log: rateLimitedLog{log: log}, stationWanted: wake.NewSignal(), drops: map[string]uint64{},
		status: status.Radio{Interface: cfg.Interface, Mode: cfg.Mode, State: status.RadioStarting},
	}
}

// Run lets traffic use the radio until ctx ends, and then restores the card. It ends early
// only if the first attempt to connect fails in a way that waiting cannot fix. The daemon
// then exits with that error.
func (m *Manager) Run(ctx context.Context, traffic Traffic) (err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer func() { err = errors.Join(err, m.release()) }()
	m.changes = m.machine.watch(ctx)
	m.recentPeers = newRecentPeers(m.cfg.MAC == config.MACRandom)
	for first := true; ctx.Err() == nil; first = false {
		link, err := m.connect(ctx)
		switch {
		case err == nil:
			m.useLink(ctx, link, traffic)
		case ctx.Err() != nil:
		case first && faultOf(err).Kind == driver.Unusable:
			return err
		default:
			m.reportFault(err)
			m.wait(ctx, m.retries.afterFailure(faultOf(err).Kind))
		}
	}
	return nil
}

// connect sets up the card and then opens the link. The order matters, because setting up
// a card changes its MTU and address.
func (m *Manager) connect(ctx context.Context) (_ link, err error) {
	if m.card != nil {
		err = m.card.Reset(ctx)
		if err != nil && faultOf(err).Kind == driver.Missing {
			_ = m.release() // The card is gone, so there is nothing to restore.
		}
	}
	if m.card == nil {
		m.card, err = m.machine.claim(ctx)
	}
	if err != nil {
		return nil, err
	}
	return m.machine.open()
}

// useLink serves traffic on l, and returns when it is time to connect again.
func (m *Manager) useLink(ctx context.Context, l link, traffic Traffic) {
	m.retries.connected()
	err := m.serve(ctx, l, traffic)
	if why, ok := errors.AsType[symptom](err); ok {
		m.reportReset(why)
	} else if ctx.Err() == nil {
		m.reportFault(err)
		m.wait(ctx, m.retries.afterLoss())
	}
}

func (m *Manager) release() (err error) {
	if m.card != nil {
		err = m.card.Close()
		m.card = nil
	}
	return err
}

// State returns the radio's current status.
func (m *Manager) State() status.Radio {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.status
}

// Health returns the radio's warnings. It is called every second, so it must be cheap.
func (m *Manager) Health() []status.Warning {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.health
}

// Drops returns how many frames all links have dropped since the start, by reason.
func (m *Manager) Drops() map[string]uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.allDrops()
}

func (m *Manager) allDrops() map[string]uint64 {
	all := maps.Clone(m.drops)
	if m.link != nil {
		for reason, count := range m.link.Drops() {
			all[reason] += count
		}
	}
	return all
}

// Signal returns the strength of a peer's last frame in dBm, or 0 if that is not known. It
// is called with the node's lock held, so it must not wait for the kernel or for a call to
// Traffic.
func (m *Manager) Signal(peer rawlink.Addr) int { return m.station(peer).SignalDBm }

// SendRate returns the bit rate of the last frame sent to a peer in Mbit/s, or 0 if that
// is not known. Like Signal, it must not wait.
func (m *Manager) SendRate(peer rawlink.Addr) float64 { return m.station(peer).SendRate }

// BroadcastRate returns the broadcast rate that the card accepted, in Mbit/s, or 0 while
// the card is not up. Mode "none" sets no rate, so there it returns the configured one.
func (m *Manager) BroadcastRate() float64 {
	if m.cfg.Mode == config.ModeNone {
		return m.cfg.BroadcastRate
	}
	return m.State().BroadcastRate
}

func (m *Manager) station(peer rawlink.Addr) driver.Station {
	stations := m.stations.Load()
	if stations == nil {
		return driver.Station{}
	}
	station, known := (*stations)[peer]
	if !known {
		m.stationWanted.Notify()
	}
	return station
}
