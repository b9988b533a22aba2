package erra

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"time"

	"broadside/internal/base/wake"
)

const (
	// A destination that is there but does not take a packet is tried again, as a source
	// that knows only the paper would never resend it.
	destinationTries = 3
	destinationPause = 200 * time.Millisecond
)

func (n *node) relay(ctx context.Context, h header, payload []byte, from netip.Addr) {
	if n.forward(ctx, h, payload) {
		n.counters.Add("portions_relayed", 1)
		n.counters.Add("bytes_relayed", uint64(len(payload)))
		return
	}
	n.counters.Add("dropped_no_destination", 1)
	if h.source == from || n.roster.listed(h.source) {
		_ = n.signal(ctx, h.source, signal{signalNoDestination, h.route[len(h.route)-1:], h.counter}) // nobody else can be told
	}
}

// forward hands a packet to the first node of its route that takes it.
func (n *node) forward(ctx context.Context, h header, payload []byte) bool {
	for refreshed := false; len(h.route) > 0 && ctx.Err() == nil; {
		next := h.route[0]
		h.route = h.route[1:]
		if !refreshed && !n.roster.listed(next) {
			refreshed = true
			n.roster.await(ctx, func() bool { return n.roster.listed(next) })
		}
		switch {
		case !n.roster.listed(next):
			n.counters.Add("skipped_unlisted", 1)
		case len(h.route) > 0 && n.roster.shunned(next):
			n.counters.Add("skipped_unreachable", 1)
		case n.hand(ctx, next, h, payload):
			return true
		}
	}
	return false
}

func (n *node) hand(ctx context.Context, to netip.Addr, h header, payload []byte) bool {
	for try := 1; ; try++ {
		switch err := n.post(ctx, to, h.bytes(), payload); {
		case err == nil || ctx.Err() != nil:
			return err == nil
		case errors.Is(err, errUnreachable) || errors.Is(err, os.ErrDeadlineExceeded):
			n.counters.Add("skipped_unreachable", 1)
			n.roster.lose(to)
			return false
		case len(h.route) > 0 || try == destinationTries || !wake.Sleep(ctx, destinationPause):
			n.counters.Add("skipped_not_taken", 1)
			return false
		}
	}
}
