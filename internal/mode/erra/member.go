package erra

import (
	"context"
	"slices"
	"time"

	"golang.org/x/time/rate"
)

const (
	// refreshPatience is how long a packet or a new transfer waits for a new list.
	refreshPatience = time.Second
	// refreshSpacing limits the requests that packets with unknown nodes can cause.
	refreshSpacing = 500 * time.Millisecond
	// leavePatience lets TCP send two SYNs.
	leavePatience = 2 * time.Second
)

// belong keeps the node in the bootstrap's list and its copy fresh, and leaves at the end.
func (n *node) belong(ctx context.Context) error {
	for pace := rate.NewLimiter(rate.Every(refreshSpacing), 2); pace.Wait(ctx) == nil; {
		if n.refresh(ctx) && !slices.Contains(n.roster.nodes(), n.link.Addr()) {
			if n.signal(ctx, n.cfg.Bootstrap, signal{value: signalConnect}) == nil {
				n.counters.Add("joins", 1)
				n.refresh(ctx)
			}
		}
		n.roster.stale.Wait(ctx, pollInterval(len(n.roster.nodes())))
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leavePatience)
	defer cancel()
	if n.roster.joined() {
		_ = n.signal(ctx, n.cfg.Bootstrap, signal{value: signalDisconnect}) // or else a node that misses it says so
	}
	return nil
}

// refresh reports the nodes that were missed, and then whether a new list has come.
func (n *node) refresh(ctx context.Context) bool {
	for len(n.roster.lost) > 0 {
		gone := signal{value: signalDisconnect}
		gone.addresses = append(gone.addresses, <-n.roster.lost)
		if n.signal(ctx, n.cfg.Bootstrap, gone) != nil {
			return false
		}
	}
	asked := time.Now()
	return n.signal(ctx, n.cfg.Bootstrap, signal{value: signalListRequest}) == nil &&
		n.roster.watch(ctx, dialPatience, func() bool { return n.roster.copiedSince(asked) })
}
