package erra

import (
	"context"
	"slices"
	"time"

	"golang.org/x/time/rate"
)

const (
	// refreshTimeout is how long a packet or a new transfer waits for a new node list.
	refreshTimeout = time.Second
	// minRefreshInterval limits how many list requests can be caused by packets that name unknown
	// nodes.
	minRefreshInterval = 500 * time.Millisecond
	// leaveTimeout is long enough for TCP to send two SYNs.
	leaveTimeout = 2 * time.Second
)

// maintainMembership keeps this node in the bootstrap's list, and keeps its own copy of the list up
// to date. When ctx ends, it leaves the list.
func (n *node) maintainMembership(ctx context.Context) error {
	for limiter := rate.NewLimiter(rate.Every(minRefreshInterval), 2); limiter.Wait(ctx) == nil; {
		refreshed := n.refresh(ctx)
		if refreshed && !slices.Contains(n.nodeList.nodes(), n.link.Addr()) {
			if err := n.sendControl(ctx, n.cfg.Bootstrap, controlPacket{value: controlConnect}); err == nil {
				n.counters.Add("joins", 1)
				n.refresh(ctx)
			}
		}
		n.nodeList.refreshNeeded.Wait(ctx, pollInterval(len(n.nodeList.nodes())))
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	if n.nodeList.joined() {
		// If this fails, the first node that cannot reach this one tells the bootstrap.
		_ = n.sendControl(ctx, n.cfg.Bootstrap, controlPacket{value: controlDisconnect})
	}
	return nil
}

// refresh tells the bootstrap which nodes could not be reached, and asks it for the node list. It
// reports whether a new list has arrived.
func (n *node) refresh(ctx context.Context) bool {
	for len(n.nodeList.unreachable) > 0 {
		gone := controlPacket{value: controlDisconnect}
		gone.addresses = append(gone.addresses, <-n.nodeList.unreachable)
		if err := n.sendControl(ctx, n.cfg.Bootstrap, gone); err != nil {
			return false
		}
	}
	asked := time.Now()
	if err := n.sendControl(ctx, n.cfg.Bootstrap, controlPacket{value: controlListRequest}); err != nil {
		return false
	}
	return n.nodeList.waitUntil(ctx, dialTimeout, func() bool { return n.nodeList.refreshedSince(asked) })
}
