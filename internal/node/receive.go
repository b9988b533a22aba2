package node

import (
	"errors"
	"time"

	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// Receive takes a frame from the radio. It keeps no reference to it.
func (n *Node) Receive(now time.Duration, from rawlink.Addr, frame []byte) {
	n.counters.FramesReceived++
	messages, err := wire.Parse(frame)
	switch {
	case errors.Is(err, wire.ErrVersion):
		n.heardVersion(now, from, "frames of another version of the protocol")
		return
	case err != nil:
		n.drop(err)
		return
	case !n.skipUnknown(now, from, messages):
		return
	}
	answered, p := n.hearRoll(from, messages), n.byAddr[from]
	switch {
	case p != nil && answered:
		n.probe.answers++
	case p != nil:
	case isBroadcastData(messages[0]):
		return // nothing can be on order from a stranger
	default:
		p = n.meet(now, from, answered)
		if p == nil {
			return
		}
	}
	p.heardAt, p.replies = now, min(p.replies+1, maxReplies)
	ordered := false
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		// A short order can take long to plan, so a frame may have only one.
		if kind == wire.Want && ordered {
			n.drop(wire.ErrMalformed)
			return
		}
		ordered = ordered || kind == wire.Want
		if err := p.handle(now, kind, body); err != nil {
			n.drop(err)
		}
	}
}

func (p *peer) handle(now time.Duration, kind byte, body []byte) error {
	// These may be broadcast, and so do not show that the peer hears this device.
	switch {
	case kind == wire.Beacon:
		return p.handleBeacon(now, body)
	case isBroadcastData(kind):
		return p.receiver.Handle(now, kind, body)
	case kind == wire.Challenge || !wire.Known(kind):
		return nil // Receive has seen to it
	}
	p.answered = true
	if isRequest(kind) {
		if err := p.admitRequest(now); err != nil {
			return err
		}
	}
	switch kind {
	case wire.Data, wire.LastData, wire.Lack:
		return p.receiver.Handle(now, kind, body)
	case wire.Want:
		return p.handleWant(now, body)
	case wire.Filters, wire.Match, wire.Records, wire.Reply:
		return p.session.Handle(now, kind, body)
	case wire.CertificateRequest:
		return p.handleCertificateRequest(now, body)
	case wire.Certificate:
		return p.handleCertificate(now, body)
	case wire.ProvidersRequest:
		return p.handleProvidersRequest(body)
	case wire.Providers:
		return p.handleProviders(now, body)
	}
	return wire.ErrMalformed
}

func isRequest(kind byte) bool {
	return kind == wire.Filters || kind == wire.Records || kind == wire.CertificateRequest || kind == wire.ProvidersRequest
}

func isBroadcastData(kind byte) bool { return kind == wire.BroadcastData || kind == wire.Coded }

func (p *peer) handleWant(now time.Duration, body []byte) error {
	n := p.node
	n.wakeSenders()
	n.group.Join(p.sender, p.maxFrame, p.rate())
	p.sender.ReadAhead = n.chunks.readAhead()
	if !p.sender.Taking(now) && (p.rivalled() || n.flood.on) {
		p.sender.ReadAhead = 1 // it must not push the others' blocks out of memory
	}
	return p.sender.Handle(now, body)
}

func (n *Node) drop(err error) {
	reason := "malformed"
	switch {
	case errors.Is(err, wire.ErrForeign):
		reason = "foreign_frame"
	case errors.Is(err, wire.ErrOutOfSequence):
		reason = "out_of_sequence"
	case errors.Is(err, wire.ErrUnasked):
		reason = "unasked_answer"
	case errors.Is(err, wire.ErrBusy):
		reason = "too_many_requests"
	}
	n.counters.Dropped[reason]++
}
