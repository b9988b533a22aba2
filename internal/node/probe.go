package node

import "time"

const (
	// A probe calls probeCalls peers at a time, up to probeRounds times, until two answer.
	probeCalls, probeRounds = 4, 5
	probePause              = 150 * time.Millisecond
	// The first is within firstProbe of meeting a crowd, by chance, lest all probe at once.
	firstProbe    = 2 * time.Second
	probeInterval = time.Minute
)

// A probe finds out whether a crowd is real, by calling the roll of a few of it.
type probe struct {
	next            time.Duration
	crowd           int // when it was planned; 0 if none is
	rounds, answers int
}

// crowdIsFalse takes the probe a step further, and reports whether it has failed.
func (n *Node) crowdIsFalse(now time.Duration) bool {
	b, crowd := &n.probe, n.finder.Crowd()
	switch {
	case !crowd.Dense():
		*b = probe{}
	case b.answers >= 2:
		*b = probe{next: now + probeInterval, crowd: crowd.Neighbours}
	case b.crowd == 0 || crowd.Neighbours >= 2*b.crowd && b.next > now+firstProbe:
		*b = probe{next: now + time.Duration(n.cfg.Random.Float64()*float64(firstProbe)), crowd: crowd.Neighbours}
	case now < b.next:
	case b.rounds == probeRounds:
		return true
	default:
		n.callSome(now)
	}
	return false
}

func (n *Node) callSome(now time.Duration) {
	b := &n.probe
	if b.rounds == 0 {
		n.flood.secret = n.cfg.Random.Uint64()
	}
	b.rounds, b.next = b.rounds+1, now+probePause
	calls := 0
	for _, i := range n.cfg.Random.Perm(len(n.peers)) {
		if p := n.peers[i]; !p.hello.dormant && calls < probeCalls {
			n.call(call{addr: p.addr, token: n.flood.token(p.addr)})
			calls++
		}
	}
}
