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
	control, data int // the peer that was served last
	controlRun    int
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
		frame, to = n.appendUnicast(now, frame)
	}
	if !wire.Seal(frame) {
		return nil, to
	}
	n.counters.FramesSent++
	return frame, to
}

func (n *Node) appendUnicast(now time.Duration, empty []byte) ([]byte, rawlink.Addr) {
	t := &n.turns
	if t.controlRun >= maxControlRun {
		t.controlRun = 0
		if frame, to := n.inTurn(now, empty, &t.data, (*peer).appendData); len(frame) > len(empty) {
			return frame, to
		}
	}
	if frame, to := n.inTurn(now, empty, &t.control, (*peer).appendControl); len(frame) > len(empty) {
		t.controlRun++
		return frame, to
	}
	t.controlRun = 0
	return n.inTurn(now, empty, &t.data, (*peer).appendData)
}

// inTurn finds the first peer after *last for which fill adds anything.
func (n *Node) inTurn(now time.Duration, empty []byte, last *int, fill func(*peer, time.Duration, []byte) []byte) ([]byte, rawlink.Addr) {
	for range n.peers {
		*last = (*last + 1) % len(n.peers)
		p := n.peers[*last]
		if frame := fill(p, now, empty); len(frame) > len(empty) {
			return frame, p.addr
		}
	}
	return empty, rawlink.Addr{}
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

func (p *peer) appendData(now time.Duration, frame []byte) []byte {
	if p.starved || !p.sender.Ready(now) {
		return frame
	}
	filled, payload := p.sender.Append(now, frame, p.maxFrame)
	p.starved = len(filled) == len(frame)
	p.sent += uint64(payload)
	p.node.bytes.Sent += uint64(payload)
	return filled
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
