package admission

import (
	"time"

	"broadside/internal/node/scheduler"
)

const (
	// deliveryTime is how long after a verified block its sender counts as delivering.
	deliveryTime = time.Second
	// Beacons add to a peer's presence only if they are presenceGap apart.
	presenceGap = 50 * time.Millisecond
	// crediblePresence is the presence of an address that has stayed for a moment.
	crediblePresence = 5
	// An honest peer may be slow, or have frames forged in its name. So a penalty is lifted
	// once the peer has built up crediblePresence again. The presence that this takes
	// doubles each time, up to maxDoublings times.
	maxDoublings = 4
	// blockTime is how long nothing is fetched from a peer that has sent a forgery. It is
	// short, because anyone can send in another's name.
	blockTime = time.Second
)

// history is what a peer has done in this contact.
type history struct {
	deliversUntil time.Duration
	presence      int           // its broadcast beacons since its last penalty
	presenceAt    time.Duration // when the last of those was counted
	penalized     bool
	lifted        int // how many penalties have been lifted, up to maxDoublings
	blockedUntil  time.Duration
}

// Reputation implements scheduler.Peer.
func (p *Peer) Reputation(now time.Duration) scheduler.Reputation {
	return scheduler.Reputation{Penalized: p.penalized, Transferring: p.Transferring(now), Presence: p.presence}
}

// Delivering reports whether a verified block has just come from the peer.
func (p *Peer) Delivering(now time.Duration) bool { return now < p.deliversUntil }

// Transferring reports whether content is really going to or coming from the peer.
func (p *Peer) Transferring(now time.Duration) bool {
	return p.Delivering(now) || p.links.Uploads.Acknowledging(now)
}

// Credible reports whether the peer is worth trying in place of another.
func (p *Peer) Credible() bool {
	return !p.controller.Flooded() || !p.penalized && p.presence >= crediblePresence
}

// NoteBeacon counts a beacon that the peer has broadcast.
func (p *Peer) NoteBeacon(now time.Duration) {
	if now >= p.presenceAt+presenceGap {
		p.presence++
		p.presenceAt = now
	}
	if p.penalized && p.presence >= crediblePresence<<p.lifted {
		p.penalized = false
		p.lifted = min(p.lifted+1, maxDoublings)
	}
}

// NoteVerifiedBlock notes that the peer's last frame completed a block of data. That
// ends any penalty.
func (p *Peer) NoteVerifiedBlock() {
	p.deliversUntil = p.heardAt + deliveryTime
	p.penalized = false
}

// Penalize puts the peer behind all others, for an offer or a claim that it did not honour.
func (p *Peer) Penalize(now time.Duration) {
	p.penalized, p.presence = true, 0
	p.controller.flood.extend(now)
}

// PenaltiesLifted returns how often the peer has outlasted a penalty, up to a small limit.
func (p *Peer) PenaltiesLifted() int { return p.lifted }

// Block penalizes a peer that has sent a forgery, and stops all fetching from it for a moment.
func (p *Peer) Block(now time.Duration) {
	p.blockedUntil = now + blockTime
	p.Penalize(now)
}

// Blocked reports whether nothing is to be fetched from the peer.
func (p *Peer) Blocked(now time.Duration) bool { return now < p.blockedUntil }
