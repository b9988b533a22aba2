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
	stuck      symptom = "stuck"      // the card accepts no frames to send
	unanswered symptom = "unanswered" // peers are heard well, but do not hear this device
	slow       symptom = "slow"       // the card sends at its lowest rates to a peer close by
	silent     symptom = "silent"     // nobody is heard: the road is empty, or the card does not receive
)

const (
	// A symptom counts once it has been seen in enoughTicks ticks. The count starts again
	// after any sign of health, or after evidenceLifetime without the symptom.
	enoughTicks      = 10
	evidenceLifetime = 5 * time.Minute

	weakSignal   = -75 // dBm; below it a peer may well not hear us
	strongSignal = -60 // dBm; enough for 54 Mbit/s
	lowRate      = 6   // Mbit/s

	// transferGap is how long a transfer or a new contact may make no progress and still
	// count as active.
	transferGap = 3 * time.Second

	// A neighbour can fake every symptom, and every sign of health too. So the minimum gap
	// between resets doubles with each reset, up to maxResetGap. It starts again from
	// minResetGap only after resetGapExpiry without a reset.
	minResetGap    = time.Minute
	maxResetGap    = 30 * time.Minute
	resetGapExpiry = 2 * time.Hour

	// Silence is weak evidence, so it has its own schedule. The silence needed for a reset
	// doubles from minSilence up to maxSilence.
	minSilence = 10 * time.Minute
	maxSilence = 6 * time.Hour
)

type evidence struct {
	ticks int
	last  time.Time
}

func (e *evidence) update(seen, healthy bool) {
	if healthy || time.Since(e.last) >= evidenceLifetime {
		e.ticks = 0
	}
	if seen && !healthy {
		e.ticks++
		e.last = time.Now()
	}
}

// A symptomDetector distinguishes a faulty card from an empty road or a distant peer.
type symptomDetector struct {
	peers     map[rawlink.Addr]node.Neighbour // the peers at the last tick
	txDropped uint64                          // frames that the link had failed to send by the last tick

	stuck, unanswered, slow evidence
	quietSince, activeAt    time.Time

	silentResets int // resets for silence since a peer was last heard
	resetAt      time.Time
	gap          time.Duration // the minimum time from resetAt to the next reset
}

// begin clears the evidence for a new link, but keeps the schedule of resets.
func (s *symptomDetector) begin() {
	*s = symptomDetector{quietSince: time.Now(), silentResets: s.silentResets, resetAt: s.resetAt, gap: s.gap}
}

func (s *symptomDetector) observe(peers []node.Neighbour, stations map[rawlink.Addr]driver.Station, txDropped uint64) {
	var moved, answered, unansweredPeer, strongLink, fast bool
	before := s.peers
	s.peers = make(map[rawlink.Addr]node.Neighbour, len(peers))
	for _, p := range peers {
		s.peers[p.Addr] = p
		station := stations[p.Addr] // A field that is zero is not known.
		moving := p.Bytes != before[p.Addr].Bytes
		moved = moved || moving
		answered = answered || p.Answered && !before[p.Addr].Answered
		unansweredPeer = unansweredPeer || p.Greeted && !p.Answered && p.Age >= tickEvery && p.Silent < tickEvery && station.SignalDBm >= weakSignal
		if moving && station.SendRate > 0 {
			fast = fast || station.SendRate > lowRate
			strongLink = strongLink || station.SignalDBm != 0 && station.SignalDBm >= strongSignal
		}
	}
	s.stuck.update(txDropped > s.txDropped, moved || answered || txDropped == s.txDropped && time.Since(s.stuck.last) > transferGap)
	s.unanswered.update(unansweredPeer, moved || answered)
	s.slow.update(strongLink, fast)
	s.txDropped = txDropped
	if moved || answered {
		s.activeAt = time.Now()
	}
	if len(peers) > 0 {
		s.quietSince = time.Now()
		s.silentResets = 0
	}
}

// transferring reports whether leaving the cell now would cut a transfer.
func (s *symptomDetector) transferring() bool { return time.Since(s.activeAt) < transferGap }

// confirmed returns the symptom for which there is enough evidence, or "".
func (s *symptomDetector) confirmed() symptom {
	switch {
	case s.stuck.ticks >= enoughTicks:
		return stuck
	case s.unanswered.ticks >= enoughTicks:
		return unanswered
	case s.slow.ticks >= enoughTicks:
		return slow
	}
	return ""
}

// takeReset returns the reason for a reset if one is due, or "". It records the reset as
// done, so the caller must make it.
func (s *symptomDetector) takeReset() symptom {
	if why, since := s.confirmed(), time.Since(s.resetAt); why != "" && since >= s.gap {
		if since >= resetGapExpiry {
			s.gap = 0
		}
		s.resetAt = time.Now()
		s.gap = min(max(2*s.gap, minResetGap), maxResetGap)
		return why
	}
	if time.Since(s.quietSince) >= min(minSilence<<min(s.silentResets, 8), maxSilence) {
		s.silentResets++
		return silent
	}
	return ""
}
