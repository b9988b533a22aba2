package node

import (
	"time"

	"broadside/discovery"
	"broadside/internal/proto/wire"
)

const (
	// settleTime is how long a device counts as new to a crowd.
	settleTime = 3 * time.Second
	// Strangers are greeted one after another, each when the last has answered or had
	// answerTime to. Among a few that costs nothing. When a crowd meets the answers
	// are slow, and meanwhile its size shows.
	answerTime = 80 * time.Millisecond
	// turnTime is each device's part of the time over which a crowd's first
	// greetings are spread.
	turnTime = 28 * time.Millisecond
	// crowdTimeout outlasts a run of lost beacons at a crowd's slow rate.
	crowdTimeout = 12 * time.Second
	// lullTime without a fetch shows that a change did not come from a neighbour.
	lullTime = 10 * time.Second
)

// A stay is this device's time in a crowd.
type stay struct {
	came       time.Duration
	turn       float64 // from 0 to 1
	greeted    *peer   // the last stranger
	greetedAt  time.Duration
	since      time.Duration // it came, or last had news of its own
	summary    discovery.Summary
	fetchUntil time.Duration // until when a change may be a neighbour's doing
}

// firstHello returns when a peer may first be greeted.
func (s *stay) firstHello(c discovery.Crowd, p *peer) time.Duration {
	switch {
	case c.Dense() && !p.beacon.Settled:
		return s.came + time.Duration(s.turn*float64(c.Unsettled)*float64(turnTime))
	case !p.hello.sent && s.greeted != nil && !s.greeted.established():
		return s.greetedAt + answerTime
	}
	return 0
}

func (n *Node) countCrowd() (crowd discovery.Crowd) {
	if n.flood.on {
		return discovery.Crowd{Neighbours: 1, Unsettled: 1, Flooded: true}
	}
	for _, p := range n.peers {
		if !p.hello.dormant {
			crowd.Neighbours++
			if !p.beacon.Settled {
				crowd.Unsettled++
			}
		}
	}
	return crowd
}

// census tells discovery and the beacon clock who is in range.
func (n *Node) census(now time.Duration) {
	crowd := n.countCrowd()
	c, was := &n.beacons, n.finder.Crowd()
	// What an import brings makes a newcomer. What a neighbour brings does not, for
	// the whole crowd gets that at once.
	summary := n.finder.Summary()
	if !was.Dense() || summary != c.stay.summary && now >= c.stay.fetchUntil {
		c.stay.since = now
	}
	if crowd.Dense() && !was.Dense() {
		c.stay.came, c.stay.turn = now, n.cfg.Random.Float64()
	}
	c.stay.summary, crowd.Settled = summary, crowd.Dense() && now-c.stay.since >= settleTime
	n.finder.SetCrowd(now, crowd)

	mean := discovery.BeaconInterval(crowd, false, 0.5)
	c.gap = mean * 3 / 4
	if was.Settled && !crowd.Settled {
		c.soon(now)
	} else if longer := mean - discovery.BeaconInterval(was, false, 0.5); crowd.Dense() && longer > 0 && !c.early {
		c.next = max(c.next, min(c.next+longer, c.last+mean))
	}
}

// expired reports whether the peer has gone. In a crowd, silence may be only a few
// lost beacons, so the peer first lies dormant: it is not counted, and is asked
// nothing until it is heard again, but what is known of it is kept.
func (p *peer) expired(now time.Duration) bool {
	n, silent := p.node, now-p.heardAt
	switch {
	case silent < wire.Timeout:
		p.hello.dormant = false
		return false
	case p.hello.dormant:
		return silent >= crowdTimeout
	case !n.finder.Crowd().Dense() && !p.beacon.Settled:
		return true
	}
	if p.busy(now) {
		p.abandon()
		p.session.Review()
	}
	p.hasBeacon, p.hello.dormant = false, true
	return false
}
