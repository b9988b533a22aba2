package daemon

import (
	"context"
	"log/slog"

	"broadside/internal/config"
	"broadside/internal/poll"
	"broadside/internal/status"
	"broadside/internal/want"
)

// sources polls the configured repositories into the store. The node notices the
// changes by itself.
type sources struct{ poller *poll.Poller }

func newSources(local *Local, log *slog.Logger) *sources {
	return &sources{poll.New(local.store, log, func() (config.Seeding, want.List) {
		s := local.settings.Load()
		return s.cfg.Seeding, s.wanted
	})}
}

func (s *sources) run(ctx context.Context)  { s.poller.Run(ctx) }
func (s *sources) reconsider()              { s.poller.Reconsider() }
func (s *sources) state() []status.Source   { return s.poller.State() }
func (s *sources) health() []status.Warning { return s.poller.Health() }
