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
	// A destination that can be reached but does not accept a packet is tried again, because a
	// source that implements only the paper would never resend the packet.
	destinationTries      = 3
	destinationRetryDelay = 200 * time.Millisecond
)

func (n *node) relay(ctx context.Context, h header, payload []byte, from netip.Addr) {
	forwarded := n.forward(ctx, h, payload)
	if forwarded {
		n.counters.Add("portions_relayed", 1)
		n.counters.Add("bytes_relayed", uint64(len(payload)))
		return
	}
	n.counters.Add("dropped_no_destination", 1)
	if h.source == from || n.nodeList.isListed(h.source) {
		_ = n.sendControl(ctx, h.source, controlPacket{controlNoDestination, h.route[len(h.route)-1:], h.counter}) // if this fails, there is nobody else to tell
	}
}

// forward sends a packet to the first node on its route that accepts it, and reports whether one
// did.
func (n *node) forward(ctx context.Context, h header, payload []byte) bool {
	for refreshed := false; len(h.route) > 0 && ctx.Err() == nil; {
		next := h.route[0]
		h.route = h.route[1:]
		if !refreshed && !n.nodeList.isListed(next) {
			refreshed = true
			n.nodeList.refreshAndWait(ctx, func() bool { return n.nodeList.isListed(next) })
		}
		switch {
		case !n.nodeList.isListed(next):
			n.counters.Add("skipped_unlisted", 1)
		case len(h.route) > 0 && n.nodeList.isBlocked(next):
			n.counters.Add("skipped_unreachable", 1)
		default:
			accepted := n.sendToHop(ctx, next, h, payload)
			if accepted {
				return true
			}
		}
	}
	return false
}

func (n *node) sendToHop(ctx context.Context, to netip.Addr, h header, payload []byte) bool {
	for try := 1; ; try++ {
		err := n.sendPacket(ctx, to, h.bytes(), payload)
		switch {
		case err == nil || ctx.Err() != nil:
			return err == nil
		case errors.Is(err, errUnreachable) || errors.Is(err, os.ErrDeadlineExceeded):
			n.counters.Add("skipped_unreachable", 1)
			n.nodeList.markUnreachable(to)
			return false
		}
		retry := len(h.route) == 0 && try < destinationTries
		if retry {
			retry = wake.Sleep(ctx, destinationRetryDelay)
		}
		if !retry {
			n.counters.Add("skipped_not_taken", 1)
			return false
		}
	}
}
