package daemon

import (
	"context"
	"log/slog"

	"broadside/internal/status"
)

// sources polls the configured repositories. It reads the settings in force from
// local.Config and imports with local.Import.
type sources struct {
	local *Local
	log   *slog.Logger
}

func newSources(local *Local, log *slog.Logger) *sources { return &sources{local, log} }

// run returns once ctx has ended and no import is under way.
func (s *sources) run(ctx context.Context) { <-ctx.Done() }

// reconsider says that the configuration, trust or subscriptions have changed.
// It returns at once.
func (s *sources) reconsider() {}

func (s *sources) state() []status.Source { return nil }

// health is asked every second, and must be cheap.
func (s *sources) health() []status.Warning { return nil }
