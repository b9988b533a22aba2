package node

import (
	"errors"
	"time"

	"broadside/discovery"
	"broadside/internal/node/beacon"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// Receive takes a frame from the radio. It keeps no reference to it.
func (n *Node) Receive(now time.Duration, from rawlink.Addr, frame []byte) {
	n.framesReceived++
	messages, err := wire.Parse(frame)
	if errors.Is(err, wire.ErrVersion) {
		n.monitor.NoteLaterFormat(now, from, "frames of another version of the protocol")
		return
	}
	if err != nil {
		n.monitor.CountDroppedMessage(err)
		return
	}
	anyKnown := n.countUnknown(now, from, messages)
	if !anyKnown {
		return
	}
	p := n.admit(now, from, messages)
	if p == nil {
		return
	}
	p.admission.Heard(now)
	orders := 0
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		if kind == wire.Want {
			orders++
		}
		if orders > 1 {
			// A short order can take long to plan, so a frame may have only one.
			n.monitor.CountDrop(monitor.Malformed)
			return
		}
		if err := p.handle(now, kind, body); err != nil {
			n.monitor.CountDroppedMessage(err)
		}
	}
}

// countUnknown counts the messages and fields that a later release has added to a frame, and
// reports whether the frame has any message that this release knows.
func (n *Node) countUnknown(now time.Duration, from rawlink.Addr, messages wire.Messages) (anyKnown bool) {
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		if !wire.Known(kind) {
			n.monitor.NoteUnknown(now, from, monitor.UnknownMessage)
			continue
		}
		anyKnown = true
		if wire.Lengthened(kind, body) {
			n.monitor.NoteUnknown(now, from, monitor.UnknownField)
		}
	}
	return anyKnown
}

// admit returns the peer that has sent a frame. A stranger becomes one if admission control
// allows that. Otherwise the result is nil, and the frame is ignored.
func (n *Node) admit(now time.Duration, from rawlink.Addr, messages wire.Messages) *peer {
	answeredChallenge := n.admission.HandleChallenge(n.cfg.Addr, from, messages)
	if p := n.byAddr[from]; p != nil {
		if answeredChallenge {
			p.admission.AnsweredChallenge()
		}
		return p
	}
	if kind, _, _ := messages.Next(); kind == wire.BroadcastData || kind == wire.Coded {
		return nil // Nothing can be on order from a stranger.
	}
	admitted, eviction := n.admission.Admit(now, from, answeredChallenge)
	n.evict(now, eviction)
	if !admitted {
		return nil
	}
	return n.addPeer(now, from)
}

// handle passes a message to the part that it is for.
func (p *peer) handle(now time.Duration, kind byte, body []byte) error {
	// These messages may be broadcast, and so do not show that the peer hears this device.
	switch {
	case kind == wire.Beacon:
		return p.handleBeacon(now, body)
	case kind == wire.BroadcastData || kind == wire.Coded:
		return p.download.HandleData(now, kind, body)
	case kind == wire.Challenge || !wire.Known(kind):
		return nil // admit has handled a challenge, and countUnknown has counted an unknown kind.
	}
	p.beacon.NoteUnicast()
	if needsAnswer(kind) {
		if err := p.admission.AdmitRequest(now); err != nil {
			return err
		}
	}
	switch kind {
	case wire.Data, wire.LastData, wire.Lack:
		return p.download.HandleData(now, kind, body)
	case wire.Want:
		return p.upload.HandleOrder(now, body)
	case wire.Filters, wire.Match, wire.Records, wire.Reply:
		return p.inventory.Handle(now, kind, body)
	case wire.ProvidersRequest, wire.Providers, wire.CertificateRequest, wire.Certificate:
		return p.certsync.Handle(now, kind, body)
	}
	return wire.ErrMalformed
}

// needsAnswer reports whether a message makes this device queue an answer.
func needsAnswer(kind byte) bool {
	return kind == wire.Filters || kind == wire.Records || kind == wire.CertificateRequest || kind == wire.ProvidersRequest
}

func (p *peer) handleBeacon(now time.Duration, body []byte) error {
	b, err := discovery.ParseBeacon(body)
	if err != nil {
		return err
	}
	p.beacon.Handle(now, b)
	p.certsync.SetTrustHash(b.Trust)
	p.download.HandleBeacon(b.Summary)
	if beacon.IsBroadcast(b) {
		p.admission.NoteBeacon(now)
	}
	return nil
}
