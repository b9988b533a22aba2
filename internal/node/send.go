package node

import (
	"time"

	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// maxControlRun is how many other frames may go in a row while data waits.
const maxControlRun = 8

// turns shares the radio among the peers, a frame at a time.
type turns struct {
	control    int // the peer that was served last
	controlRun int
	// byStanding alternates in a flood, where going round all the peers takes long.
	byStanding bool
	// clock is the airtime that the latest peer to get data had had. One that has
	// been idle starts from it, and so has no credit saved up.
	clock time.Duration
}

// Next does what is due, and returns the next frame to send, built in buf, or
// nil. Call it only when the radio can take a frame, and again and again until
// it returns nil: the later a frame is made, the better informed it is.
func (n *Node) Next(now time.Duration, buf []byte) (frame []byte, to rawlink.Addr) {
	beaconDue := now >= n.beacons.next
	if now >= n.nextTick || beaconDue && len(n.peers) == 0 {
		n.tick(now)
	}
	n.commitIfDue(now)
	frame, to = wire.NewFrame(buf), rawlink.Broadcast
	switch {
	case n.cfg.MaxFrame == 0:
		n.beacons.next = n.nextTick
	case beaconDue:
		frame = n.appendBroadcast(now, frame)
	case n.roll.deadline() <= now:
		frame = n.appendRoll(now, frame)
	default:
		frame, to = n.appendForPeers(now, frame)
	}
	if !wire.Seal(frame) {
		return nil, to
	}
	n.counters.FramesSent++
	return frame, to
}

func (n *Node) appendForPeers(now time.Duration, empty []byte) ([]byte, rawlink.Addr) {
	t := &n.turns
	if t.controlRun >= maxControlRun {
		t.controlRun = 0
		if frame, to := n.appendData(now, empty); len(frame) > len(empty) {
			return frame, to
		}
	}
	t.byStanding = n.flood.on && !t.byStanding
	if t.byStanding {
		if p := n.best(now, func(p *peer) bool { return p.controlDeadline(now) <= now }); p != nil {
			if frame := p.appendControl(now, empty); len(frame) > len(empty) {
				t.controlRun++
				return frame, p.addr
			}
		}
	}
	for range n.peers {
		t.control = (t.control + 1) % len(n.peers)
		p := n.peers[t.control]
		if frame := p.appendControl(now, empty); len(frame) > len(empty) {
			t.controlRun++
			return frame, p.addr
		}
	}
	t.controlRun = 0
	return n.appendData(now, empty)
}

func (p *peer) appendControl(now time.Duration, frame []byte) []byte {
	if p.controlDeadline(now) > now {
		return frame
	}
	free := len(frame)
	if p.receiver.Deadline() <= now {
		p.receiver.SetRivals(p.rivals(now))
		frame = p.receiver.Append(now, frame)
		if p.delivering(now) {
			free = len(frame)
		}
	}
	if p.turnAt(now) > now {
		return frame
	}
	frame = p.appendTalk(now, frame)
	if len(frame) > free {
		p.charge(now, wire.Airtime(len(frame), wire.FullRate))
	}
	return frame
}

// appendTalk adds all that is due besides orders and data.
func (p *peer) appendTalk(now time.Duration, frame []byte) []byte {
	frame = p.appendHello(now, frame)
	frame = p.answers.Append(frame)
	if !p.established() {
		return frame
	}
	frame = p.appendProvidersRequest(now, frame)
	p.takeOffers(now)
	frame = p.appendCertificateRequests(now, frame)
	p.session.Busy = p.busy(now)
	return p.session.Append(now, frame, p.maxFrame)
}

// appendData serves the peer that has had the least airtime, so that one at a low
// rate, or with much to repair, takes no more of the channel than any other.
func (n *Node) appendData(now time.Duration, empty []byte) ([]byte, rawlink.Addr) {
	for p := n.neediest(now); p != nil; p = n.neediest(now) {
		frame, payload, airtime, broadcast := n.group.Append(now, p.sender, empty, p.maxFrame)
		p.starved = len(frame) == len(empty)
		if p.starved {
			continue
		}
		if !p.sender.Taking(now) {
			p.charge(now, airtime)
		} else if p.outranked(now) {
			n.ration.budget.Spend(now, airtime*rationShare)
		}
		n.turns.clock = max(n.turns.clock, p.airtime)
		p.airtime = n.turns.clock + airtime
		n.bytes.Sent += uint64(payload)
		if broadcast {
			return frame, rawlink.Broadcast
		}
		return frame, p.addr
	}
	return empty, rawlink.Addr{}
}

func (n *Node) neediest(now time.Duration) (best *peer) {
	for _, p := range n.peers {
		if (best == nil || p.airtime < best.airtime) && p.dataDeadline(now) <= now {
			best = p
		}
	}
	return best
}

func (p *peer) dataDeadline(now time.Duration) time.Duration {
	switch {
	case p.starved || !p.sender.Ready(now) || p.congested():
		return timing.Never
	case !p.sender.Taking(now):
		return p.turnAt(now)
	case p.outranked(now):
		return p.node.ration.budget.Ready(rationCredit)
	}
	return now
}

func (n *Node) wakeSenders() {
	for _, p := range n.peers {
		p.starved = false
	}
}

// Deadline returns when Next should be called again. Any other call to the node,
// and any done of its Worker, may bring that forward.
func (n *Node) Deadline(now time.Duration) time.Duration {
	deadline := min(n.beacons.next, n.nextTick, n.commits.deadline(), n.roll.deadline())
	for _, p := range n.peers {
		deadline = min(deadline, p.dataDeadline(now), p.controlDeadline(now))
		if deadline <= now {
			break
		}
	}
	return max(deadline, now)
}

func (p *peer) controlDeadline(now time.Duration) time.Duration {
	if p.congested() {
		return timing.Never
	}
	at := p.turnAt(now)
	if at <= now {
		return p.dueAt(now)
	}
	if at != timing.Never {
		at = max(at, p.dueAt(now))
	}
	if p.delivering(now) {
		return min(at, p.receiver.Deadline())
	}
	return at
}

// dueAt is controlDeadline without the ration.
func (p *peer) dueAt(now time.Duration) time.Duration {
	deadline := min(p.receiver.Deadline(), p.helloDeadline())
	switch {
	case !p.answers.Empty():
		return now
	case !p.established():
		return deadline
	case p.offersDue || p.mustReadProviders(now):
		return now
	}
	p.session.Busy = p.busy(now)
	return min(deadline, p.providers.requests.Deadline(), p.certificates.requests.Deadline(), p.session.Deadline())
}

// rivals returns how many other givers the peer's window is shared with. One that
// delivers gives up nothing to those that do not.
func (p *peer) rivals(now time.Duration) int {
	return p.node.countPeers(func(other *peer) bool {
		return other != p && len(other.fetches) > 0 && (other.delivering(now) || !p.delivering(now))
	})
}

// sources returns how many peers files are being fetched from, at least 1.
func (n *Node) sources() int {
	return max(1, n.countPeers(func(p *peer) bool { return len(p.fetches) > 0 }))
}
