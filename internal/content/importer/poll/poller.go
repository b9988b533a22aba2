// Package poll keeps a store up to date with the configured sources, whenever a network can reach
// them. It never touches the radio. The store is the only thing that both use.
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

// A Poller polls each source in its own goroutine, so that a source that does not answer does not
// delay the others.
type Poller struct {
	store        *filestore.Store
	log          *slog.Logger
	settings     func() (config.Polling, pattern.List)
	fetch        fetcher
	watchNetwork func(ctx context.Context, onNewRoute func()) error

	mu      sync.Mutex
	sources []*source
	restart context.CancelFunc
}

// New returns a poller. The poller calls settings when it starts, and again after each Reconfigure.
func New(store *filestore.Store, log *slog.Logger, settings func() (config.Polling, pattern.List)) *Poller {
	p := &Poller{store: store, log: log, settings: settings, fetch: fetch, watchNetwork: watchRoutes, restart: func() {}}
	polling, _ := settings()
	p.setSources(polling.Sources)
	return p
}

// Run polls the sources. It returns when ctx has ended and all imports have stopped.
func (p *Poller) Run(ctx context.Context) {
	for ctx.Err() == nil {
		settingsCtx, restart := context.WithCancel(ctx)
		p.mu.Lock()
		p.restart = restart // set before the settings are read, so that no change is missed
		p.mu.Unlock()
		p.serve(settingsCtx)
		restart()
	}
}

// Reconfigure makes the poller read the settings again, and then read every source from the start.
// It cancels the polls in progress, because they could be fetching files that are no longer wanted.
// It returns without waiting.
func (p *Poller) Reconfigure() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.restart()
}

func (p *Poller) serve(ctx context.Context) {
	polling, subscribed := p.settings()
	sources := p.setSources(polling.Sources)
	fetchLock := importer.NewFetchLock()
	if slices.ContainsFunc(sources, func(s *source) bool { return s.URL != nil }) {
		err := p.watchNetwork(ctx, func() {
			for _, s := range sources {
				s.pollNow.Notify()
			}
		})
		if err != nil {
			p.log.Warn("a new network will be noticed only at the next poll", "error", err)
		}
	}
	var running sync.WaitGroup
	for _, s := range sources {
		running.Go(func() {
			s.run(ctx, polling.PollInterval, importer.NewPollSession(p.store, subscribed, fetchLock), p.fetch)
		})
	}
	<-ctx.Done()
	running.Wait()
}

// setSources replaces the list of sources. A source that was already in the list keeps its state. A
// source that is configured twice is listed once.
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

// State returns the state of each source, in the order of the configuration.
func (p *Poller) State() (all []status.Source) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range p.sources {
		all = append(all, s.state())
	}
	return all
}

// Health returns a warning for each source whose last poll failed. A source that is only
// unreachable gets no warning.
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
