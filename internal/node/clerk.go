package node

import "time"

// A clerk gives out the work of laneCertificates one job at a time: by turns to the
// peer of the best standing, and to the next in the round. Jobs wait with their peers
// and go with them, so passing addresses cannot build up a queue on a slow device.
type clerk struct {
	running    bool
	byStanding bool
	last       int // in Node.peers
}

func (q *certificateQueue) awaitsJudge() bool { return len(q.arrived) > 0 && !q.checking }

func (p *peer) awaitsClerk() bool {
	return len(p.certificates.lookups) > 0 || p.certificates.awaitsJudge()
}

func (n *Node) callClerk(now time.Duration) {
	c := &n.clerk
	if c.running {
		return
	}
	p := n.nextForClerk(now)
	if p == nil {
		return
	}
	c.running, c.byStanding = true, !c.byStanding
	done := func(now time.Duration) {
		c.running = false
		n.callClerk(now)
	}
	// Lookups could come without end, whereas arrivals were asked for.
	q := &p.certificates
	if !q.awaitsJudge() {
		p.lookUpCertificates(done)
		return
	}
	batch := q.arrived
	q.arrived = nil
	p.judge(now, laneCertificates, batch, func(now time.Duration, _ bool) {
		n.checkSignature(now)
		done(now)
	})
}

func (n *Node) nextForClerk(now time.Duration) *peer {
	c := &n.clerk
	if c.byStanding {
		return n.best(now, (*peer).awaitsClerk)
	}
	for range n.peers {
		c.last = (c.last + 1) % len(n.peers)
		if n.peers[c.last].awaitsClerk() {
			return n.peers[c.last]
		}
	}
	return nil
}
