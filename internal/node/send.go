package node

import (
	"time"

	"broadside/internal/wire"
	"broadside/rawlink"
)

// maxControlRun is how many other frames may go in a row while data waits.
const maxControlRun = 8

// turns shares the radio among the peers, a frame at a time.
type turns struct {
	control    int // the peer that was served last
	controlRun int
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
	if p.receiver.Deadline() <= now {
		p.receiver.SetRivals(p.node.sources() - 1)
		frame = p.receiver.Append(now, frame)
	}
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
		if p.starved = len(frame) == len(empty); p.starved {
			continue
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
		if !p.starved && (best == nil || p.airtime < best.airtime) && p.sender.Ready(now) {
			best = p
		}
	}
	return best
}

func (n *Node) wakeSenders() {
	for _, p := range n.peers {
		p.starved = false
	}
}

// Deadline returns when Next should be called again. Any other call to the node,
// and any done of its Worker, may bring that forward.
func (n *Node) Deadline(now time.Duration) time.Duration {
	deadline := min(n.beacons.next, n.nextTick, n.commits.deadline())
	for _, p := range n.peers {
		if !p.starved && p.sender.Ready(now) {
			return now
		}
		deadline = min(deadline, p.controlDeadline(now))
	}
	return max(deadline, now)
}

func (p *peer) controlDeadline(now time.Duration) time.Duration {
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

// sources returns how many peers files are being fetched from, at least 1.
func (n *Node) sources() int {
	return max(1, n.countPeers(func(p *peer) bool { return len(p.fetches) > 0 }))
}
