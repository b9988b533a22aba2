package radio

import (
	"context"
	"math/rand/v2"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/config"
)

const (
	lookEvery = time.Second
	// glanceEvery bounds the extra looks that a new peer or a change can cause.
	glanceEvery = 100 * time.Millisecond

	// A card in a cell of its own looks for another this often, on average. The
	// spread keeps two such cards from both being away at once.
	seekAlone     = 6 * time.Second
	seekInCompany = time.Minute
)

// A session is the life of one link.
type session struct {
	*Manager
	link    link
	traffic Traffic
	table   table

	checked, rejoined time.Time
	spread            float64 // of the next seek, from 0.5 to 1.5
}

// serve carries frames until ctx ends, the card is lost, or it shows a symptom.
func (k *Manager) serve(ctx context.Context, l link, traffic Traffic) error {
	life, end := context.WithCancelCause(ctx)
	carried := make(chan struct{})
	go func() {
		defer close(carried)
		end(l.carry(life, traffic))
	}()
	s := &session{Manager: k, link: l, traffic: traffic, table: table{card: k.card}, checked: time.Now()}
	s.joined()
	s.readStations(life)
	k.symptoms.begin()
	k.showUp(l)
	end(s.tend(life))
	<-carried
	k.signals.Store(nil)
	return context.Cause(life)
}

func (s *session) tend(ctx context.Context) (err error) {
	ticker := time.NewTicker(lookEvery)
	defer ticker.Stop()
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			err = s.look(ctx)
			continue
		case <-s.changes:
			err = s.check()
		case <-s.curious:
			s.readStations(ctx)
		}
		if err == nil {
			wake.Sleep(ctx, glanceEvery)
		}
	}
	return err
}

func (s *session) check() error {
	s.checked = time.Now()
	return s.card.Check()
}

func (s *session) readStations(ctx context.Context) {
	s.signals.Store(s.table.read())
	if s.card.State().HT {
		s.acquaintances.renew(ctx, &s.table)
	}
}

func (s *session) look(ctx context.Context) error {
	if time.Since(s.checked) >= pollEvery {
		if err := s.check(); err != nil {
			return err
		}
	}
	s.readStations(ctx)
	defer s.showUp(s.link)
	if s.cfg.Mode == config.ModeNone {
		return nil
	}
	peers, drops, state := s.traffic.Neighbours(), s.link.Drops(), s.card.State()
	s.symptoms.observe(peers, s.table.stations, drops["tx_timeout"]+drops["tx_queue_full"])
	deleted, clogged := s.table.sweep(peers, stationLimit(state.Driver))
	s.count(&s.status.StationsDeleted, len(deleted))
	s.acquaintances.note(peers, deleted)
	if s.symptoms.transferring() {
		return nil
	}
	if why := s.symptoms.resetDue(); why != "" {
		return why
	}
	every := seekAlone
	if len(peers) > 0 || clogged {
		every = seekInCompany
	}
	if (state.OtherCell || clogged) && time.Since(s.rejoined).Seconds() >= every.Seconds()*s.spread {
		return s.rejoin(ctx)
	}
	return nil
}

// rejoin does not cover up for what has happened to the card since the last check.
func (s *session) rejoin(ctx context.Context) error {
	if err := s.check(); err != nil {
		return err
	}
	defer s.joined()
	s.count(&s.status.Rejoins, 1)
	return s.card.Rejoin(ctx)
}

func (s *session) joined() {
	s.rejoined, s.spread = time.Now(), 0.5+rand.Float64()
	s.acquaintances.forgotAll()
}
