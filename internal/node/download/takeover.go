package download

// A real certificate is easy to come by, so an attacker could offer a file from one new address
// after another and deliver none of it. In a flood, or once that has been seen, a file whose
// source delivers nothing is taken from it, and reserved for the peer with the best reputation
// that offers it.

import (
	"maps"
	"time"

	"broadside/certs"
	"broadside/internal/node/monitor"
	"broadside/internal/node/scheduler"
	"broadside/internal/proto/wire"
)

const (
	// alertTime is how long after a broken offer all sources are watched.
	alertTime = 10 * time.Second
	// firstBlockTime is how long a source then has to deliver its first block.
	firstBlockTime = 200 * time.Millisecond
	// reservationTime is how long a file is kept for the peer that is to take it over.
	reservationTime = 500 * time.Millisecond
)

type takeovers struct {
	alertUntil time.Duration
	reserved   map[certs.FileID]reservation
}

type reservation struct {
	peer  *Peer
	until time.Duration
}

func (t *takeovers) expire(now time.Duration) {
	maps.DeleteFunc(t.reserved, func(_ certs.FileID, r reservation) bool { return r.peer.gone || r.until <= now })
}

func (t *takeovers) reservedForOther(id certs.FileID, p *Peer) bool {
	r, reserved := t.reserved[id]
	return reserved && r.peer != p
}

// failedToDeliver notes that a transfer has ended or is overdue by the peer's fault. That is
// not held against a peer which delivers other blocks.
func (p *Peer) failedToDeliver(now time.Duration) {
	if !p.links.Admission.Delivering(now) {
		p.downloader.takeovers.alertUntil = now + alertTime
		p.links.Admission.Penalize(now)
	}
}

// firstBlockTimeout allows for a slow peer, and for this device being slow. An attacker gains
// little by it, because in a flood a peer with a better reputation takes over without waiting.
func (p *Peer) firstBlockTimeout() time.Duration {
	return min(firstBlockTime<<p.links.Admission.PenaltiesLifted()+2*p.links.Certificates.RoundTrip(), wire.Timeout)
}

// considerTakeover takes a transfer from the peer if it delivers nothing and a better peer waits.
func (p *Peer) considerTakeover(now time.Duration, t *transfer) {
	d := p.downloader
	if p.links.Admission.Delivering(now) || d.writer.room() == 0 {
		return
	}
	overdue := now-t.began >= p.firstBlockTimeout()
	if !d.cfg.Flooded() && (!overdue || now >= d.takeovers.alertUntil) {
		return
	}
	if overdue {
		p.failedToDeliver(now)
	}
	next := scheduler.Best(now, d.peers, func(other *Peer) bool { return other.couldTakeOver(now, t) })
	if next != nil && next.Reputation(now).Better(p.Reputation(now)) {
		d.cfg.Monitor.Drop(monitor.UndeliveredOffer)
		d.takeovers.reserved[t.id] = reservation{next, now + reservationTime}
		p.park(t.offer)
		d.stop(t)
	}
}
