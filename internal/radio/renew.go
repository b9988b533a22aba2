package radio

import (
	"context"
	"maps"
	"time"

	"broadside/internal/node"
	"broadside/rawlink"
)

const (
	// recentPeerLifetime is how long a peer that is no longer heard may still hear this
	// device, and so keep it in its table of stations.
	recentPeerLifetime = 2 * time.Minute
	// restartWindow is how long after the daemon's start a peer may still remember the
	// previous run of the daemon.
	restartWindow  = 2 * departedAfter
	maxRecentPeers = 1024
	renewTries     = 5
	// maxRenewed is the most peers that are renewed in one reading of the table, because
	// each may take 250 ms.
	maxRenewed = 4
)

type recentPeer struct {
	seen  time.Time
	tries int // attempts left to renew the peer; 0 unless the card has forgotten it
}

// recentPeers tracks the peers that this device has recently exchanged frames with. If the
// card forgets one of them and then hears it again, it must be renewed; see
// driver.Card.Renew for the reason.
type recentPeers struct {
	byAddr           map[rawlink.Addr]recentPeer
	restartWindowEnd time.Time // a peer first seen before then may remember the previous run
}

func newRecentPeers(freshAddress bool) recentPeers {
	r := recentPeers{byAddr: map[rawlink.Addr]recentPeer{}}
	if !freshAddress {
		r.restartWindowEnd = time.Now().Add(restartWindow)
	}
	return r
}

func (r *recentPeers) update(peers []node.Neighbour, deleted []rawlink.Addr) {
	maps.DeleteFunc(r.byAddr, func(_ rawlink.Addr, old recentPeer) bool { return time.Since(old.seen) >= recentPeerLifetime })
	for _, p := range peers {
		old, known := r.byAddr[p.Addr]
		switch {
		case known:
		case len(r.byAddr) >= maxRecentPeers:
			continue
		case time.Now().Before(r.restartWindowEnd):
			old.tries = renewTries
		case !p.Greeted && !p.Answered:
			continue
		}
		r.byAddr[p.Addr] = recentPeer{time.Now(), old.tries}
	}
	for _, addr := range deleted {
		r.markForgotten(addr)
	}
}

func (r *recentPeers) markForgotten(addr rawlink.Addr) {
	if old, known := r.byAddr[addr]; known {
		r.byAddr[addr] = recentPeer{old.seen, renewTries}
	}
}

func (r *recentPeers) markAllForgotten() {
	for addr := range r.byAddr {
		r.markForgotten(addr)
	}
}

// renew renews the peers that the card had forgotten and now hears again.
func (r *recentPeers) renew(ctx context.Context, t *stationTable) {
	left := maxRenewed
	for addr, s := range t.stations {
		old := r.byAddr[addr]
		if old.tries == 0 || s.Silent >= freshFor || left == 0 {
			continue
		}
		old.tries--
		left--
		heard, _ := t.card.Renew(ctx, s.Address) // An error just uses up one attempt.
		if heard {
			old.tries = 0
		}
		r.byAddr[addr] = old
	}
}
