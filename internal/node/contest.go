package node

import (
	"maps"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// A real certificate is easy to come by, so ever new addresses could pass a file
// among themselves and deliver none of it. Once that has been seen, a file whose
// giver delivers nothing is kept for the peer of the best standing that offers it.
const (
	waryTime = 10 * time.Second
	// firstBlockTime is how long a giver then has to begin.
	firstBlockTime = 200 * time.Millisecond
	heirTime       = 500 * time.Millisecond
)

type contests struct {
	waryUntil time.Duration
	heirs     map[certs.FileID]heir // of fetches that have just ended
}

type heir struct {
	*peer
	until time.Duration
}

func (c *contests) expire(now time.Duration) {
	maps.DeleteFunc(c.heirs, func(_ certs.FileID, h heir) bool { return h.gone || h.until <= now })
}

// barred reports whether a file is kept for another peer.
func (p *peer) barred(id certs.FileID) bool {
	h, kept := p.node.contests.heirs[id]
	return kept && h.peer != p
}

// defaulted notes that a fetch has ended by the peer's fault.
func (p *peer) defaulted(now time.Duration) {
	if !p.delivering(now) {
		p.node.contests.waryUntil = now + waryTime
		p.strike(now)
	}
}

// patience allows for a slow peer, or a slow device here. A liar gains little by it: in
// a flood, one of better standing takes the file without waiting.
func (p *peer) patience() time.Duration {
	return min(firstBlockTime<<p.pardons+2*p.certificates.requests.RoundTrip(), wire.Timeout)
}

// contest takes a fetch from the peer if another should have it.
func (p *peer) contest(now time.Duration, f *fetch) {
	n, overdue := p.node, now-f.began >= p.patience()
	if p.delivering(now) || n.writer.room() == 0 || !n.flood.on && (!overdue || now >= n.contests.waryUntil) {
		return
	}
	if overdue {
		p.defaulted(now)
	}
	next := n.best(now, func(other *peer) bool { return other != p && now-other.heardAt < 2*paceWindow && other.hasWhole(f.id) })
	if next != nil && compareStanding(now, next, p) < 0 {
		n.counters.Dropped["undelivered_offer"]++
		n.contests.heirs[f.id] = heir{next, now + heirTime}
		p.park(f.offer)
		n.release(f)
	}
}
