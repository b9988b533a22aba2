package node

// A frame is a beacon, a list of challenges, a control frame or a data frame, and they go in
// that order. A control frame holds all that is due for one peer besides data: an order, a hello,
// answers and requests.

import (
	"time"

	"broadside/internal/node/scheduler"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// maxConsecutiveControl is how many control frames may go in a row while data waits.
const maxConsecutiveControl = 8

// controlTurns decides which peer gets the next control frame.
type controlTurns struct {
	turns       scheduler.Scheduler[*peer]
	consecutive int // the control frames since data last had a turn
}

// Reputation implements scheduler.Peer.
func (p *peer) Reputation(now time.Duration) scheduler.Reputation { return p.admission.Reputation(now) }

// Next does what is due, and returns the next frame to send, built in buf, or nil. Call it only
// when the radio can take a frame, and again and again until it returns nil. The later a frame
// is made, the more up to date it is.
func (n *Node) Next(now time.Duration, buf []byte) (frame []byte, to rawlink.Addr) {
	beaconDue := now >= n.beacons.Deadline()
	if now >= n.nextTick || beaconDue && len(n.peers) == 0 {
		n.tick(now)
	}
	n.inventory.Poll(now)
	n.download.CommitIfDue(now)
	frame, to = wire.NewFrame(buf), rawlink.Broadcast
	switch {
	case n.cfg.MaxFrame == 0:
		n.beacons.Reschedule(n.nextTick) // There is no radio.
	case beaconDue:
		frame = n.beacons.Append(now, frame, n.busy(now))
	case n.admission.ChallengeDeadline() <= now:
		frame = n.admission.AppendChallenges(now, frame, n.beacons.Beacon(), n.upload.BroadcastRate())
	default:
		frame, to = n.appendForPeers(now, frame)
	}
	hasMessages := wire.Seal(frame)
	if !hasMessages {
		return nil, to
	}
	n.framesSent++
	return frame, to
}

// Deadline returns when Next should be called again. Any other call to the node, and the end of
// any job of its Worker, may bring that forward.
func (n *Node) Deadline(now time.Duration) time.Duration {
	deadline := min(n.nextTick, n.beacons.Deadline(), n.admission.ChallengeDeadline(), n.inventory.PollDeadline(), n.download.CommitDeadline())
	for _, p := range n.peers {
		deadline = min(deadline, p.upload.Deadline(now), p.controlDeadline(now))
		if deadline <= now {
			break
		}
	}
	return max(deadline, now)
}

// appendForPeers makes a control frame or a data frame. If neither is due, the frame stays empty.
func (n *Node) appendForPeers(now time.Duration, empty []byte) ([]byte, rawlink.Addr) {
	if n.control.consecutive >= maxConsecutiveControl {
		n.control.consecutive = 0
		frame, to := n.upload.AppendData(now, empty)
		if len(frame) > len(empty) {
			return frame, to
		}
	}
	frame, to := n.appendControl(now, empty)
	if len(frame) > len(empty) {
		n.control.consecutive++
		return frame, to
	}
	n.control.consecutive = 0
	return n.upload.AppendData(now, empty)
}

// appendControl asks the peers in round-robin order until one has something due. In a flood there
// are too many for that, so every second turn goes to the best reputation.
func (n *Node) appendControl(now time.Duration, empty []byte) ([]byte, rawlink.Addr) {
	turns := &n.control.turns
	turns.Alternate(n.admission.Flooded())
	if turns.ByReputation() {
		if p := scheduler.Best(now, n.peers, func(p *peer) bool { return p.controlDeadline(now) <= now }); p != nil {
			frame := p.appendControl(now, empty)
			if len(frame) > len(empty) {
				return frame, p.link.addr
			}
		}
	}
	for range n.peers {
		p := turns.Rotate(n.peers)
		frame := p.appendControl(now, empty)
		if len(frame) > len(empty) {
			return frame, p.link.addr
		}
	}
	return empty, rawlink.Addr{}
}

// appendControl adds what is due for the peer, as far as admission control allows. An order to a
// peer that delivers is always allowed, and is free of charge.
func (p *peer) appendControl(now time.Duration, frame []byte) []byte {
	if p.controlDeadline(now) > now {
		return frame
	}
	unchargedLen := len(frame)
	if p.download.OrderDeadline() <= now {
		frame = p.download.AppendOrder(now, frame)
		if p.admission.Delivering(now) {
			unchargedLen = len(frame)
		}
	}
	if p.admission.ControlAllowedAt(now) > now {
		return frame
	}
	frame = p.beacon.AppendHello(now, frame)
	frame = p.certsync.AppendAnswers(frame)
	if p.beacon.Established() {
		frame = p.certsync.AppendProvidersRequest(now, frame)
		p.download.RequestCertificates(now)
		frame = p.certsync.AppendCertificateRequests(now, frame)
		p.inventory.Busy = p.busy(now)
		frame = p.inventory.Append(now, frame, p.beacon.MaxFrame())
	}
	if len(frame) > unchargedLen {
		p.admission.ChargeControl(now, wire.Airtime(len(frame), wire.FullRate))
	}
	return frame
}

// controlDeadline returns when appendControl will have something to add.
func (p *peer) controlDeadline(now time.Duration) time.Duration {
	if p.link.Congested() {
		return timing.Never
	}
	allowedAt := p.admission.ControlAllowedAt(now)
	if allowedAt <= now {
		return p.controlDue(now)
	}
	deadline := timing.Never
	if allowedAt != timing.Never {
		deadline = max(allowedAt, p.controlDue(now))
	}
	if p.admission.Delivering(now) {
		deadline = min(deadline, p.download.OrderDeadline())
	}
	return deadline
}

// controlDue returns when any part has a message for the peer, whether or not it may be sent then.
// The deadline of the discovery session depends on its Busy field, so that is brought up to date
// first.
func (p *peer) controlDue(now time.Duration) time.Duration {
	due := min(p.download.OrderDeadline(), p.beacon.HelloDeadline())
	switch {
	case p.certsync.HasAnswers():
		return now
	case !p.beacon.Established():
		return due
	case p.download.OffersDue() || p.certsync.MustReadProviders(now):
		return now
	}
	p.inventory.Busy = p.busy(now)
	return min(due, p.certsync.RequestDeadline(), p.inventory.Deadline())
}
