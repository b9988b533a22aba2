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
	p.answered = true
	switch kind {
	case wire.Data, wire.LastData, wire.Lack:
		return p.receiver.Handle(now, kind, body)
	case wire.Want:
		p.starved = false
		p.sender.ReadAhead = p.node.chunks.readAhead()
		return p.sender.Handle(now, body)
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
