package download

// A file comes from one peer at a time, and the first peer to offer it may be at the edge of
// range, or stalling on purpose. So each peer's speed is measured, and a file moves to another
// peer that offers it and is, or may be, much faster.

import (
	"slices"
	"time"

	"broadside/certs"
)

const (
	// speedInterval is the time over which a speed is measured. Speeds are in bytes for
	// each interval.
	speedInterval = 500 * time.Millisecond
	// goodBytesPerInterval is about a third of 802.11g's best. No peer of unknown speed is tried in
	// place of one that keeps it up.
	goodBytesPerInterval = 750_000
	// speedValidity is how long a measurement holds, as cars move.
	speedValidity = 3 * time.Second
	// A move loses the blocks that have half arrived, so it pays only for a file that would
	// take at least minIntervalsLeft more.
	minIntervalsLeft = 6
)

type speedMeter struct {
	since    time.Duration // when this interval began
	received uint64        // Peer.received at that time

	last        uint64 // the speed in the last interval in which something was on order
	validUntil  time.Duration
	othersFirst bool // For the rest of this interval, other peers have first pick of deferred offers.
}

func (m *speedMeter) restart(now time.Duration, received uint64) { m.since, m.received = now, received }

// measure ends the interval if its time is up, and reports whether that gave a speed. It gives
// none unless the peer could have delivered: something was on order, and the disk had room.
func (m *speedMeter) measure(now time.Duration, received uint64, couldDeliver bool) bool {
	if now-m.since < speedInterval {
		return false
	}
	if couldDeliver {
		m.last, m.validUntil = received-m.received, now+speedValidity
	}
	m.restart(now, received)
	m.othersFirst = false
	return couldDeliver
}

// otherMayBeFaster reports whether a transfer should be left to another peer.
func (p *Peer) otherMayBeFaster(now time.Duration, t *transfer) bool {
	// With many senders on one channel each is slow, and none would be faster.
	senders := max(1, p.downloader.countPeers((*Peer).Downloading))
	speed := p.speed.last
	if speed > 0 && uint64(t.download.Missing())*certs.BlockSize < minIntervalsLeft*speed*uint64(senders) {
		return false
	}
	return slices.ContainsFunc(p.downloader.peers, func(other *Peer) bool {
		if !other.couldTakeOver(now, t) {
			return false
		}
		if now < other.speed.validUntil {
			return other.speed.last > 2*speed || speed == 0 && other.deps.Admission.MayTakeOver()
		}
		return speed < goodBytesPerInterval && other.deps.Admission.MayTakeOver()
	})
}

// couldTakeOver reports whether the peer is still in range, and has offered all of a file that
// is coming from another.
func (p *Peer) couldTakeOver(now time.Duration, t *transfer) bool {
	return p != t.sender && now-p.deps.Admission.HeardAt() < 2*speedInterval && hasWhole(p.offers.deferred, t.id)
}
