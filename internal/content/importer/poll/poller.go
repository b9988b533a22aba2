// Package poll keeps a store up to date with the configured sources, whenever a
// network leads to them. It shares nothing with the radio but the store.
package poll

import (
	"context"
	"log/slog"
	"slices"
	"sync"

	"broadside/filestore"
	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/status"
)

// A Poller polls each source on a goroutine of its own, so that one that does not
// answer delays no other.
type Poller struct {
	store    *filestore.Store
	log      *slog.Logger
	settings func() (config.Seeding, pattern.List)
	fetch    fetcher
	network  func(ctx context.Context, gained func()) error

	mu      sync.Mutex
	sources []*source
	restart context.CancelFunc
}

// New returns a poller that asks for the settings at the start, and after each
// Reconsider.
func New(store *filestore.Store, log *slog.Logger, settings func() (config.Seeding, pattern.List)) *Poller {
	p := &Poller{store: store, log: log, settings: settings, fetch: fetch, network: watchRoutes, restart: func() {}}
	seeding, _ := settings()
	p.setSources(seeding.Sources)
	return p
}

// Run returns once ctx has ended and no import is under way.
func (p *Poller) Run(ctx context.Context) {
	for ctx.Err() == nil {
		term, restart := context.WithCancel(ctx)
		p.mu.Lock()
		p.restart = restart // before the settings are read, so that no change is missed
		p.mu.Unlock()
		p.serve(term)
		restart()
	}
}

// Reconfigure has every source read afresh under the present settings. It ends the
// polls under way, which would go on fetching what is no longer wanted, and
// returns at once.
func (p *Poller) Reconfigure() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.restart()
}

func (p *Poller) serve(ctx context.Context) {
	seeding, wanted := p.settings()
	sources, turn := p.setSources(seeding.Sources), importer.NewTurn()
	if slices.ContainsFunc(sources, func(s *source) bool { return s.URL != nil }) {
		err := p.network(ctx, func() {
			for _, s := range sources {
				s.roused.Notify()
			}
		})
		if err != nil {
			p.log.Warn("a new network will be noticed only at the next poll", "error", err)
		}
	}
	var running sync.WaitGroup
	for _, s := range sources {
		running.Go(func() { s.run(ctx, seeding.PollInterval, importer.NewWatch(p.store, wanted, turn), p.fetch) })
	}
	<-ctx.Done()
	running.Wait()
}

// setSources keeps the state of those that stay, and takes a repeated one once.
func (p *Poller) setSources(configured []config.Source) (sources []*source) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range configured {
		same := func(s *source) bool {
			return s.Dir == c.Dir && (c.URL == nil || s.URL.String() == c.URL.String())
		}
		switch i := slices.IndexFunc(p.sources, same); {
		case slices.ContainsFunc(sources, same):
		case i >= 0:
			sources = append(sources, p.sources[i])
		default:
			sources = append(sources, newSource(c, p.log))
		}
	}
	p.sources = sources
	return sources
}

// State returns that of each source, in the configuration's order.
func (p *Poller) State() (all []status.Source) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sources {
		all = append(all, s.state())
	}
	return all
}

// Health has a warning for each source whose last answer was wrong.
func (p *Poller) Health() (all []status.Warning) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sources {
		if w := s.warning(); w.Code != "" {
			all = append(all, w)
		}
	}
	return all
}
