package discovery

import (
	"time"

	"broadside/internal/proto/timing"
)

// crowdSize is the fewest neighbours that make a crowd.
const crowdSize = 12

// A Crowd is the devices in range.
//
// Those that have been in a crowd for a while are settled, and share one airtime
// budget. Those that have just come share another, and begin the rounds. So a car
// that passes a hundred parked ones gets round them all, and finds any other that
// is passing too.
type Crowd struct {
	Neighbours int  // not counting this device
	Unsettled  int  // how many of them are not settled
	Settled    bool // whether this device is
	// Flooded says that the neighbours cannot be counted, as most are made up. They
	// would use up any budget, so the owner must ration frames by other means.
	Flooded bool
}

// Dense reports whether there are too many neighbours to deal with all at once.
func (c Crowd) Dense() bool { return c.Neighbours >= crowdSize }

// rivals returns how many others share this device's airtime.
func (c Crowd) rivals() int {
	if c.Settled {
		return c.Neighbours
	}
	return max(c.Unsettled, min(c.Neighbours, 1))
}

// Rivals together aim to spend one part in airtimeShare of the channel on
// discovery. Airtime is reckoned at 54 Mbit/s.
const (
	airtimeShare = 10
	// airtimeBurst lets a round of some 25,000 files run without a pause. Among
	// more than fullBursts devices it shrinks fast, or they would fill the channel
	// when they meet.
	airtimeBurst = 35 * time.Millisecond
	fullBursts   = 8
	// exchangeCost is the fixed airtime of a request and its answer.
	exchangeCost = 350 * time.Microsecond
	byteCost     = 148 * time.Nanosecond
	// maxInherited bounds how long a debt from before a crowd holds a device up.
	maxInherited = 2 * time.Second
)

// A claim says how far into debt a use of airtime may go, so that the more
// pressing is served first.
type claim int

const (
	claimRepeat  claim = iota // nothing has changed since the last round
	claimChange               // something has
	claimSettled              // a first round with a settled peer
	claimStranger
	claimBegun // the peer has been greeted, or the round is under way
)

// SetCrowd says who is in range, which sets this device's share of the airtime.
func (f *Finder) SetCrowd(now time.Duration, c Crowd) {
	// What is owed of the budget is earned back at the new share.
	was, is := f.crowd.rivals()+1, c.rivals()+1
	if debt := f.airtime.Debt(now); was != is && debt > 0 {
		f.airtime.SetDebt(now, min(debt*time.Duration(is)/time.Duration(was), max(debt, maxInherited)))
	}
	f.crowd = c
	if c.Flooded {
		f.airtime = timing.Budget{}
	}
}

// Crowd returns what SetCrowd was last given.
func (f *Finder) Crowd() Crowd { return f.crowd }

// scale returns how long this device takes to earn some airtime.
func (f *Finder) scale(airtime time.Duration) time.Duration {
	return airtime * airtimeShare * time.Duration(f.crowd.rivals()+1)
}

func (f *Finder) spend(now time.Duration, bytes int) {
	if !f.crowd.Flooded {
		f.airtime.Spend(now, f.scale(exchangeCost+time.Duration(bytes)*byteCost))
	}
}

// affordable returns when a claim can be met.
func (f *Finder) affordable(c claim) time.Duration {
	burst := airtimeBurst
	if devices := f.crowd.rivals() + 1; devices > fullBursts {
		burst = burst * (fullBursts * fullBursts * fullBursts) / time.Duration(devices*devices*devices)
	}
	if c == claimBegun {
		return f.airtime.Ready(f.scale(burst + exchangeCost))
	}
	return f.airtime.Ready(f.scale(burst * time.Duration(c+1) / 4))
}
