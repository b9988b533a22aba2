package admission

import (
	"time"

	"broadside/internal/node/scheduler"
)

const (
	// deliveryTime is how long after a verified block its sender counts as delivering.
	deliveryTime = time.Second
	// A peer's beacons are counted only if they are minBeaconGap apart.
	minBeaconGap = 50 * time.Millisecond
	// beaconsToTrust is how many beacons show that an address has stayed for a moment.
	beaconsToTrust = 5
	// An honest peer may be slow, or have frames forged in its name. So a penalty is lifted
	// after beaconsToTrust more beacons. That number doubles with each penalty that is lifted,
	// up to maxDoublings times.
	maxDoublings = 4
	// banTime is how long nothing is fetched from a peer that has sent a forgery. It is
	// short, because anyone can send in another's name.
	banTime = time.Second
)

// behaviour is what a peer has done in this contact.
type behaviour struct {
	deliversUntil   time.Duration
	beacons         int           // its broadcast beacons since its last penalty
	beaconAt        time.Duration // when the last of those was counted
	penalized       bool
	penaltiesLifted int // how many penalties have been lifted, up to maxDoublings
	bannedUntil     time.Duration
}

// Reputation implements scheduler.Peer.
func (p *Peer) Reputation(now time.Duration) scheduler.Reputation {
	return scheduler.Reputation{Penalized: p.penalized, Transferring: p.Transferring(now), Beacons: p.beacons}
}

// Delivering reports whether a verified block has just come from the peer.
func (p *Peer) Delivering(now time.Duration) bool { return now < p.deliversUntil }

// Transferring reports whether content is really going to or coming from the peer.
func (p *Peer) Transferring(now time.Duration) bool {
	return p.Delivering(now) || p.deps.Uploads.Acknowledging(now)
}

// MayTakeOver reports whether a download may be moved to the peer in the hope that it is faster.
// Outside a flood that holds for any peer. In a flood it must have sent a few beacons, and have
// no penalty.
func (p *Peer) MayTakeOver() bool {
	return !p.controller.Flooded() || !p.penalized && p.beacons >= beaconsToTrust
}

// NoteBeacon counts a beacon that the peer has broadcast.
func (p *Peer) NoteBeacon(now time.Duration) {
	if now >= p.beaconAt+minBeaconGap {
		p.beacons++
		p.beaconAt = now
	}
	if p.penalized && p.beacons >= beaconsToTrust<<p.penaltiesLifted {
		p.penalized = false
		p.penaltiesLifted = min(p.penaltiesLifted+1, maxDoublings)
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
	p.penalized, p.beacons = true, 0
	p.controller.flood.extend(now)
}

// PenaltiesLifted returns how often the peer has outlasted a penalty, up to a small limit.
func (p *Peer) PenaltiesLifted() int { return p.penaltiesLifted }

// Ban penalizes a peer that has sent a forgery, and stops all fetching from it for a moment.
func (p *Peer) Ban(now time.Duration) {
	p.bannedUntil = now + banTime
	p.Penalize(now)
}

// Banned reports whether nothing is to be fetched from the peer.
func (p *Peer) Banned(now time.Duration) bool { return now < p.bannedUntil }
