package download

// A real certificate is easy to come by, so an attacker could offer a file from one new address
// after another and deliver none of it. In a flood, or once that has been seen, a file whose
// sender delivers nothing is taken from it, and reserved for the peer with the best reputation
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
	// strictTime is how long after a broken offer all senders are watched.
	strictTime = 10 * time.Second
	// firstBlockTime is how long a sender then has to deliver its first block.
	firstBlockTime = 200 * time.Millisecond
	// reservationTime is how long a file is kept for the peer that is to take it over.
	reservationTime = 500 * time.Millisecond
)

type takeovers struct {
	strictUntil time.Duration
	reserved    map[certs.FileID]reservation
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
	if !p.deps.Admission.Delivering(now) {
		p.downloader.takeovers.strictUntil = now + strictTime
		p.deps.Admission.Penalize(now)
	}
}

// firstBlockTimeout grows with the round trip and with each lifted penalty, to allow for slow
// devices. An attacker gains little by that, because in a flood a better peer takes over without
// waiting for it.
func (p *Peer) firstBlockTimeout() time.Duration {
	return min(firstBlockTime<<p.deps.Admission.PenaltiesLifted()+2*p.deps.Certificates.RoundTrip(), wire.PeerTimeout)
}

// considerTakeover takes a transfer from the peer if it delivers nothing and a better peer waits.
func (p *Peer) considerTakeover(now time.Duration, t *transfer) {
	d := p.downloader
	if p.deps.Admission.Delivering(now) || d.writer.room() == 0 {
		return
	}
	overdue := now-t.began >= p.firstBlockTimeout()
	if !d.cfg.Flooded() && (!overdue || now >= d.takeovers.strictUntil) {
		return
	}
	if overdue {
		p.failedToDeliver(now)
	}
	next := scheduler.Best(now, d.peers, func(other *Peer) bool { return other.couldTakeOver(now, t) })
	if next != nil && next.Reputation(now).Better(p.Reputation(now)) {
		d.cfg.Monitor.CountDrop(monitor.UndeliveredOffer)
		d.takeovers.reserved[t.id] = reservation{next, now + reservationTime}
		p.deferOffer(t.offer)
		d.stop(t)
	}
}
