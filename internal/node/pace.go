package node

import (
	"slices"
	"time"

	"broadside/certs"
)

// A file comes from one peer at a time, and the first to offer it may be at the
// edge of range, or stalling on purpose. So each peer's pace is measured, and a
// file moves to another peer that offers it and is, or may be, much faster.
const (
	paceWindow = 500 * time.Millisecond
	// goodPace, in bytes a window, is about a third of 802.11g's best. No
	// unknown peer is tried in place of one that keeps it up.
	goodPace = 750_000
	// paceLife is how long a measure holds. Cars move.
	paceLife       = 3 * time.Second
	minWindowsLeft = 6
)

type pace struct {
	since    time.Duration // when this window began
	received uint64        // peer.received at that time

	last       uint64 // bytes in the last window with something on order
	validUntil time.Duration
	yielding   bool // for this window, other peers have first pick of parked files
}

// measurePace reports whether a window has just given a measure.
func (p *peer) measurePace(now time.Duration) bool {
	c := &p.pace
	if now-c.since < paceWindow {
		return false
	}
	measured := len(p.fetches) > 0 && p.node.writer.room() > 0
	if measured {
		c.last, c.validUntil = p.received-c.received, now+paceLife
	}
	c.since, c.received, c.yielding = now, p.received, false
	return measured
}

func (p *peer) outpaced(now time.Duration, f *fetch) bool {
	// A move loses the blocks that are half there, so it must have time to pay.
	// On a crowded channel each peer is slow, and none would be faster.
	if p.pace.last > 0 && uint64(f.download.Missing())*certs.BlockSize < minWindowsLeft*p.pace.last*uint64(p.node.sources()) {
		return false
	}
	return slices.ContainsFunc(p.node.peers, func(other *peer) bool {
		if other == p || now-other.heardAt >= 2*paceWindow || !other.hasWhole(f.id) {
			return false
		}
		if now < other.pace.validUntil {
			return other.pace.last > 2*p.pace.last || p.pace.last == 0 && other.credible()
		}
		return p.pace.last < goodPace && other.credible()
	})
}

// handOver frees a file for the other peers, and keeps this one's offer in case
// they do worse.
func (p *peer) handOver(f *fetch) {
	p.pace.yielding = true
	p.park(f.offer)
	p.node.release(f)
}
