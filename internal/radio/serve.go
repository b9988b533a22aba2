package radio

import (
	"context"
	"math/rand/v2"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/config"
)

const (
	tickEvery = time.Second
	// minEventGap limits how often a new peer or an interface change causes extra work
	// between ticks.
	minEventGap = 100 * time.Millisecond

	// A card that is in the wrong cell rejoins this often on average, to find other cells.
	// It does so less often while it has peers. Random jitter keeps two such cards from
	// always rejoining at the same time.
	rejoinEveryAlone     = 6 * time.Second
	rejoinEveryWithPeers = time.Minute
)

// A session holds the state that lasts as long as one link.
type session struct {
	*Manager
	link    link
	traffic Traffic
	table   stationTable

	checked, rejoined time.Time
	jitter            float64 // the factor for the next rejoin interval, from 0.5 to 1.5
}

// serve runs traffic on l until ctx ends, the card is lost, or it needs a reset.
func (m *Manager) serve(ctx context.Context, l link, traffic Traffic) error {
	linkCtx, cancel := context.WithCancelCause(ctx)
	trafficDone := make(chan struct{})
	go func() {
		defer close(trafficDone)
		cancel(l.runTraffic(linkCtx, traffic))
	}()
	s := &session{Manager: m, link: l, traffic: traffic, table: stationTable{card: m.card}, checked: time.Now()}
	s.noteJoined()
	s.readStations(linkCtx)
	m.symptoms.begin()
	m.reportUp(l)
	cancel(s.monitor(linkCtx))
	<-trafficDone
	m.stations.Store(nil)
	return context.Cause(linkCtx)
}

func (s *session) monitor(ctx context.Context) (err error) {
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			err = s.tick(ctx)
			continue
		case <-s.changes:
			err = s.check()
		case <-s.stationWanted:
			s.readStations(ctx)
		}
		if err == nil {
			wake.Sleep(ctx, minEventGap)
		}
	}
	return err
}

func (s *session) check() error {
	s.checked = time.Now()
	return s.card.Check()
}

func (s *session) readStations(ctx context.Context) {
	s.stations.Store(s.table.read())
	if s.card.State().HT {
		s.recentPeers.renew(ctx, &s.table)
	}
}

func (s *session) tick(ctx context.Context) error {
	if time.Since(s.checked) >= pollEvery {
		if err := s.check(); err != nil {
			return err
		}
	}
	s.readStations(ctx)
	defer s.reportUp(s.link)
	if s.cfg.Mode == config.ModeNone {
		return nil
	}
	peers := s.traffic.Neighbours()
	drops := s.link.Drops()
	state := s.card.State()
	s.symptoms.observe(peers, s.table.stations, drops["tx_timeout"]+drops["tx_queue_full"])
	deleted, needsRejoin := s.table.prune(peers, stationLimit(state.Driver))
	s.count(&s.status.StationsDeleted, len(deleted))
	s.recentPeers.update(peers, deleted)
	if s.symptoms.transferring() {
		return nil
	}
	why := s.symptoms.takeReset()
	if why != "" {
		return why
	}
	every := rejoinEveryAlone
	if len(peers) > 0 || needsRejoin {
		every = rejoinEveryWithPeers
	}
	if (state.OtherCell || needsRejoin) && time.Since(s.rejoined).Seconds() >= every.Seconds()*s.jitter {
		return s.rejoin(ctx)
	}
	return nil
}

// rejoin checks the card first. Rejoining records a new expected state, which would hide
// anything that has happened to the card since the last check.
func (s *session) rejoin(ctx context.Context) error {
	if err := s.check(); err != nil {
		return err
	}
	defer s.noteJoined()
	s.count(&s.status.Rejoins, 1)
	return s.card.Rejoin(ctx)
}

func (s *session) noteJoined() {
	s.rejoined = time.Now()
	s.jitter = 0.5 + rand.Float64()
	s.recentPeers.markAllForgotten()
}
