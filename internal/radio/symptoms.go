package radio

import (
	"time"

	"broadside/driver"
	"broadside/internal/node"
	"broadside/rawlink"
)

// A symptom is a reason to reset the card.
type symptom string

func (s symptom) Error() string { return string(s) }

const (
	stuck      symptom = "stuck"      // the card takes no frames
	unanswered symptom = "unanswered" // peers are heard well, but do not hear this device
	slow       symptom = "slow"       // it sends at its lowest rates to a peer close by
	silent     symptom = "silent"     // nobody is heard: an empty road, or a deaf card
)

const (
	// A symptom counts once it has been seen in this many looks, with no sign of
	// health between them and no gap of evidenceLife.
	enoughLooks  = 10
	evidenceLife = 5 * time.Minute

	weakSignal   = -75 // dBm; below it a peer may well not hear us
	strongSignal = -60 // dBm; enough for 54 Mbit/s
	lowRate      = 6   // Mbit/s

	// transferGap is how long a transfer, or a new contact, may move nothing.
	transferGap = 3 * time.Second

	// A neighbour can fake every symptom, and every sign of health too. So the gap
	// between resets doubles, and only time shortens it again.
	firstGap   = time.Minute
	lastGap    = 30 * time.Minute
	gapForgets = 2 * time.Hour

	// Silence is weak evidence, and has a schedule of its own.
	firstSilence = 10 * time.Minute
	lastSilence  = 6 * time.Hour
)

type evidence struct {
	looks int
	last  time.Time
}

func (e *evidence) weigh(sick, healthy bool) {
	if healthy || time.Since(e.last) >= evidenceLife {
		e.looks = 0
	}
	if sick && !healthy {
		e.looks, e.last = e.looks+1, time.Now()
	}
}

// symptoms tells a sick card from an empty road or a distant peer.
type symptoms struct {
	peers   map[rawlink.Addr]node.Neighbour // at the last look
	refused uint64                          // frames that the link had not taken by then

	stuck, unanswered, slow evidence
	quietSince, activeAt    time.Time

	silentResets int // since anyone was heard
	resetAt      time.Time
	gap          time.Duration
}

// begin gives a new link a clean record, but keeps the pace of resets.
func (s *symptoms) begin() {
	*s = symptoms{quietSince: time.Now(), silentResets: s.silentResets, resetAt: s.resetAt, gap: s.gap}
}

func (s *symptoms) observe(peers []node.Neighbour, stations map[rawlink.Addr]driver.Station, refused uint64) {
	var moved, answered, ignored, crawling, fast bool
	before := s.peers
	s.peers = make(map[rawlink.Addr]node.Neighbour, len(peers))
	for _, p := range peers {
		s.peers[p.Addr] = p
		station := stations[p.Addr] // its zeros mean unknown
		moving := p.Bytes != before[p.Addr].Bytes
		moved = moved || moving
		answered = answered || p.Answered && !before[p.Addr].Answered
		ignored = ignored || p.Greeted && !p.Answered && p.Age >= lookEvery && p.Silent < lookEvery && station.SignalDBm >= weakSignal
		if moving && station.SendRate > 0 {
			fast = fast || station.SendRate > lowRate
			crawling = crawling || station.SignalDBm != 0 && station.SignalDBm >= strongSignal
		}
	}
	s.stuck.weigh(refused > s.refused, moved || answered || refused == s.refused && time.Since(s.stuck.last) > transferGap)
	s.unanswered.weigh(ignored, moved || answered)
	s.slow.weigh(crawling, fast)
	s.refused = refused
	if moved || answered {
		s.activeAt = time.Now()
	}
	if len(peers) > 0 {
		s.quietSince, s.silentResets = time.Now(), 0
	}
}

// transferring reports whether leaving the cell now would cut a transfer.
func (s *symptoms) transferring() bool { return time.Since(s.activeAt) < transferGap }

// present returns the symptom that there is enough evidence of, if any.
func (s *symptoms) present() symptom {
	switch {
	case s.stuck.looks >= enoughLooks:
		return stuck
	case s.unanswered.looks >= enoughLooks:
		return unanswered
	case s.slow.looks >= enoughLooks:
		return slow
	}
	return ""
}

// resetDue returns the reason for a reset, if any, and takes it as done.
func (s *symptoms) resetDue() symptom {
	if why, since := s.present(), time.Since(s.resetAt); why != "" && since >= s.gap {
		if since >= gapForgets {
			s.gap = 0
		}
		s.resetAt, s.gap = time.Now(), min(max(2*s.gap, firstGap), lastGap)
		return why
	}
	if time.Since(s.quietSince) >= min(firstSilence<<min(s.silentResets, 8), lastSilence) {
		s.silentResets++
		return silent
	}
	return ""
}
