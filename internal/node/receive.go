package node

import (
	"errors"
	"time"

	"broadside/internal/wire"
	"broadside/rawlink"
)

// Receive takes a frame from the radio. It keeps no reference to it.
func (n *Node) Receive(now time.Duration, from rawlink.Addr, frame []byte) {
	n.counters.FramesReceived++
	messages, err := wire.Parse(frame)
	if err != nil {
		n.drop(err)
		return
	}
	if len(messages) > 0 && isBroadcastData(messages[0]) && n.byAddr[from] == nil {
		return // nothing can be on order from a stranger
	}
	p := n.meet(now, from)
	if p == nil {
		n.counters.Dropped["too_many_peers"]++
		return
	}
	p.heardAt = now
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

var errUnknownKind = errors.New("unknown kind of message")

func (p *peer) handle(now time.Duration, kind byte, body []byte) error {
	if kind == wire.Beacon {
		return p.handleBeacon(now, body)
	}
	if isBroadcastData(kind) {
		return p.receiver.Handle(now, kind, body)
	}
	p.answered = true
	switch kind {
	case wire.Data, wire.LastData, wire.Lack:
		return p.receiver.Handle(now, kind, body)
	case wire.Want:
		return p.handleWant(now, body)
	case wire.Filters, wire.Match, wire.Records, wire.Reply:
		return p.session.Handle(now, kind, body)
	case wire.CertificateRequest:
		return p.handleCertificateRequest(body)
	case wire.Certificate:
		return p.handleCertificate(now, body)
	case wire.ProvidersRequest:
		return p.handleProvidersRequest(body)
	case wire.Providers:
		return p.handleProviders(now, body)
	}
	return errUnknownKind
}

func isBroadcastData(kind byte) bool { return kind == wire.Shared || kind == wire.Coded }

func (p *peer) handleWant(now time.Duration, body []byte) error {
	n, rate := p.node, 0.0
	if n.cfg.SendRate != nil {
		rate = n.cfg.SendRate(p.addr)
	}
	n.wakeSenders()
	n.group.Join(p.sender, p.maxFrame, rate)
	p.sender.ReadAhead = n.chunks.readAhead()
	return p.sender.Handle(now, body)
}

func (n *Node) drop(err error) {
	reason := "malformed"
	switch {
	case errors.Is(err, wire.ErrForeign):
		reason = "foreign_frame"
	case errors.Is(err, wire.ErrVersion):
		reason = "unknown_version"
	case errors.Is(err, errUnknownKind):
		reason = "unknown_message"
	case errors.Is(err, wire.ErrBusy):
		reason = "too_many_requests"
	}
	n.counters.Dropped[reason]++
}
