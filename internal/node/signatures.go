package node

import (
	"time"

	"broadside/internal/proto/timing"
)

// Signatures that prove false are held to 20 a second, after a first 8. That is half
// of what a Pi Zero can check.
const (
	forgeryCost   = 50 * time.Millisecond
	forgeryCredit = 7 * forgeryCost
)

// A checker gives out signature checks one at a time, by the peers' standing, so
// that no queue of forgeries can form ahead of an honest peer. They have a lane of
// their own: what needs no signature waits for none.
type checker struct {
	running   bool
	newcomers bool // it is the turn of the peers that move no files
	forgeries timing.Budget
}

func (p *peer) awaitsSignature() bool {
	return len(p.providers.unchecked) > 0 || len(p.certificates.unchecked) > 0 && !p.certificates.checking
}

func (n *Node) checkSignature(now time.Duration) {
	c := &n.checker
	if c.running {
		return
	}
	affordable := c.forgeries.Ready(forgeryCredit) <= now
	var p *peer
	if c.newcomers && affordable {
		p = n.best(now, func(p *peer) bool { return p.awaitsSignature() && !p.moving(now) })
	}
	if p == nil {
		p = n.best(now, func(p *peer) bool { return p.awaitsSignature() && (affordable || p.delivering(now) && !p.struck) })
	}
	if p == nil {
		return
	}
	c.running, c.newcomers = true, p.moving(now)
	done := func(now time.Duration, forged bool) {
		c.running = false
		if forged {
			c.forgeries.Spend(now, forgeryCost)
		}
		n.checkSignature(now)
	}
	if len(p.providers.unchecked) > 0 {
		p.checkProvider(done)
		return
	}
	batch := p.certificates.unchecked
	p.certificates.unchecked = nil
	p.judge(now, laneSignatures, batch, done)
}
