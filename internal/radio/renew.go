package radio

import (
	"context"
	"maps"
	"time"

	"broadside/internal/node"
	"broadside/rawlink"
)

const (
	// acquaintanceLife is how long a peer that is not heard may still hear this
	// device, and so keep it in its table.
	acquaintanceLife = 2 * time.Minute
	// restartWindow is how long after the daemon's start a peer may remember the
	// daemon before it.
	restartWindow    = 2 * departedAfter
	maxAcquaintances = 1024
	renewTries       = 5
	maxRenewed       = 4 // in one reading of the table, for each may take 250 ms
)

type acquaintance struct {
	seen  time.Time
	tries int // at renewing it that are left; 0 unless the card has forgotten it
}

// acquaintances are the peers that this device has lately exchanged frames with.
// They are kept for the sake of driver.Card.Renew, which says why.
type acquaintances struct {
	byAddr       map[rawlink.Addr]acquaintance
	suspectUntil time.Time
}

func newAcquaintances(freshAddress bool) acquaintances {
	a := acquaintances{byAddr: map[rawlink.Addr]acquaintance{}}
	if !freshAddress {
		a.suspectUntil = time.Now().Add(restartWindow)
	}
	return a
}

func (a *acquaintances) note(peers []node.Neighbour, deleted []rawlink.Addr) {
	maps.DeleteFunc(a.byAddr, func(_ rawlink.Addr, old acquaintance) bool { return time.Since(old.seen) >= acquaintanceLife })
	for _, p := range peers {
		old, known := a.byAddr[p.Addr]
		switch {
		case known:
		case len(a.byAddr) >= maxAcquaintances:
			continue
		case time.Now().Before(a.suspectUntil):
			old.tries = renewTries
		case !p.Greeted && !p.Answered:
			continue
		}
		a.byAddr[p.Addr] = acquaintance{time.Now(), old.tries}
	}
	for _, addr := range deleted {
		a.forgot(addr)
	}
}

func (a *acquaintances) forgot(addr rawlink.Addr) {
	if old, known := a.byAddr[addr]; known {
		a.byAddr[addr] = acquaintance{old.seen, renewTries}
	}
}

func (a *acquaintances) forgotAll() {
	for addr := range a.byAddr {
		a.forgot(addr)
	}
}

// renew renews those that the card had forgotten and now hears again.
func (a *acquaintances) renew(ctx context.Context, t *table) {
	left := maxRenewed
	for addr, s := range t.stations {
		old := a.byAddr[addr]
		if old.tries == 0 || s.Silent >= freshFor || left == 0 {
			continue
		}
		old.tries, left = old.tries-1, left-1
		if heard, _ := t.card.Renew(ctx, s.Address); heard { // a failure costs a try
			old.tries = 0
		}
		a.byAddr[addr] = old
	}
}
