package admission

import (
	"time"

	"broadside/internal/node/scheduler"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
)

const (
	// During a transfer, all other peers together get 1/12 of the airtime, with a burst of 50 ms.
	budgetDivisor = 12
	budgetCredit  = 50 * time.Millisecond * budgetDivisor

	// Some frames are free of that budget. Unless there is a flood, each peer has
	// maxFreeFrames to get a transfer going, or its portion of totalFreeFrames if that is
	// less. It earns one more for each bytesPerFreeFrame of content, and for each file.
	maxFreeFrames, totalFreeFrames = 96, 768
	bytesPerFreeFrame              = 16 << 10

	// In a flood, a peer that transfers no files is sent one frame for each that it sends.
	// It starts with firstFloodCredit, and can save up maxFloodCredit.
	firstFloodCredit, maxFloodCredit = 2, 8

	// Once maxBacklog answers wait for all peers together, a peer that transfers no files
	// may have only minPeerBacklog waiting.
	maxBacklog, minPeerBacklog = 1024, 4
)

// An airtimeBudget holds back the frames that could take the channel from a transfer.
type airtimeBudget struct {
	budget  timing.TokenBucket
	active  int // the peers that had a transfer under way at the last tick
	backlog int // the answers that waited at the last tick, and the requests since
	// preferred is the active peer with the best reputation, in a flood. Peers that
	// acknowledge data may be invented too, so only this one is served in full.
	preferred *Peer
}

func (b *airtimeBudget) spend(now, airtime time.Duration) { b.budget.Spend(now, airtime*budgetDivisor) }

func (b *airtimeBudget) readyAt() time.Duration { return b.budget.Ready(budgetCredit) }

// An peerAirtime is one peer's use of airtime.
type peerAirtime struct {
	active      bool // it is counted in airtimeBudget.active
	floodCredit int  // the frames that it may be sent in a flood
	freeFrames  int  // the frames that it has had outside the budget
}

// ReviewAirtime works out which peers have transfers to protect. Call it at each tick.
func (c *Controller) ReviewAirtime(now time.Duration) {
	b := &c.airtime
	b.active, b.backlog, b.preferred = 0, 0, nil
	for _, p := range c.peers {
		up, down := p.deps.Uploads, p.deps.Downloads
		p.active = p.Delivering(now) && down.Downloading() || up.Acknowledging(now) && up.HasOrder(now)
		if p.active {
			b.active++
		}
		b.backlog += p.deps.Backlog()
	}
	if c.Flooded() {
		b.preferred = scheduler.Best(now, c.peers, func(p *Peer) bool { return p.active })
	}
}

// OthersActive reports whether files are being transferred with some other peer.
func (p *Peer) OthersActive() bool {
	active := p.controller.airtime.active
	return active > 1 || active == 1 && !p.active
}

// ControlAllowedAt returns when the peer may next be sent a rate-limited frame. Orders to a peer that
// delivers, and data to one that acknowledges, are exempt from the limit.
func (p *Peer) ControlAllowedAt(now time.Duration) time.Duration {
	switch {
	case p.controller.Flooded() && p.floodCredit == 0 && !p.Transferring(now):
		return timing.Never
	case p.OthersActive() && !p.hasFreeFrame(now):
		return p.controller.airtime.readyAt()
	}
	return 0
}

// ChargeControl notes a frame that ControlAllowedAt has allowed.
func (p *Peer) ChargeControl(now, airtime time.Duration) {
	p.floodCredit = max(p.floodCredit-1, 0)
	switch {
	case !p.OthersActive():
	case p.hasFreeFrame(now):
		p.freeFrames++
	default:
		p.controller.airtime.spend(now, airtime)
	}
}

func (p *Peer) hasFreeFrame(now time.Duration) bool {
	allowed := 0
	if c := p.controller; !c.Flooded() && !p.deps.Uploads.Oversupplied() {
		allowed = min(maxFreeFrames, totalFreeFrames/max(len(c.peers), 1))
	}
	if p.Transferring(now) {
		bytesIn, filesIn := p.deps.Downloads.Received()
		bytesOut, filesOut := p.deps.Uploads.Sent()
		allowed += int((bytesIn+bytesOut)/bytesPerFreeFrame) + filesIn + filesOut
	}
	return p.freeFrames < allowed
}

// DataAllowedAt returns when the peer may be sent a frame of data.
func (p *Peer) DataAllowedAt(now time.Duration) time.Duration {
	switch {
	case !p.deps.Uploads.Acknowledging(now):
		return p.ControlAllowedAt(now)
	case p.otherIsPreferred(now):
		return p.controller.airtime.readyAt()
	}
	return now
}

// ChargeData notes a frame that DataAllowedAt has allowed.
func (p *Peer) ChargeData(now, airtime time.Duration) {
	switch {
	case !p.deps.Uploads.Acknowledging(now):
		p.ChargeControl(now, airtime)
	case p.otherIsPreferred(now):
		p.controller.airtime.spend(now, airtime)
	}
}

// otherIsPreferred reports whether the peer's data must come out of the budget, however
// well it acknowledges.
func (p *Peer) otherIsPreferred(now time.Duration) bool {
	preferred := p.controller.airtime.preferred
	return preferred != nil && preferred != p && !p.Delivering(now)
}

// AdmitRequest counts a request from the peer, or returns wire.ErrTooManyRequests if too many
// answers are waiting.
func (p *Peer) AdmitRequest(now time.Duration) error {
	b := &p.controller.airtime
	if b.backlog >= maxBacklog && p.deps.Backlog() >= minPeerBacklog && !p.Transferring(now) {
		return wire.ErrTooManyRequests
	}
	b.backlog++
	return nil
}
