package discovery

import (
	"time"

	"broadside/internal/proto/timing"
)

// crowdSize is the fewest neighbours that make a crowd.
const crowdSize = 12

// A Crowd describes the devices in range, however few they are. A device is said to be
// "in a crowd" only if [Crowd.Dense] is true.
//
// Devices that have been in a crowd for a while are settled, and divide one airtime budget
// among them. Devices that have just arrived divide a second budget, and they begin the
// rounds. So a car that passes a hundred parked cars can run a round with each of them,
// and also finds any other car that is passing.
type Crowd struct {
	Neighbours int  // how many other devices are in range
	Unsettled  int  // how many of them are not settled
	Settled    bool // whether this device is settled
	// Flooded means that the neighbours cannot be counted, because most of their addresses
	// are made up. They would use up any airtime budget, so none is applied, and the caller
	// must limit the rate of frames in some other way.
	Flooded bool
}

// Dense reports whether the device is in a crowd, which means that there are too many
// neighbours to deal with all at once.
func (c Crowd) Dense() bool { return c.Neighbours >= crowdSize }

// budgetPeers returns how many other devices this one divides its airtime budget with.
func (c Crowd) budgetPeers() int {
	if c.Settled {
		return c.Neighbours
	}
	return max(c.Unsettled, min(c.Neighbours, 1))
}

// Airtime is calculated for a rate of 54 Mbit/s.
const (
	// The devices that divide one budget aim to spend 1/airtimeDivisor of the channel's
	// time on discovery, in total.
	airtimeDivisor = 10
	// airtimeBurst lets a round of about 25,000 files run without a pause. Among more than
	// fullBurstDevices devices the burst shrinks quickly, because otherwise they would fill
	// the channel when they meet.
	airtimeBurst     = 35 * time.Millisecond
	fullBurstDevices = 8
	// exchangeCost is the fixed airtime of a request and its answer.
	exchangeCost = 350 * time.Microsecond
	byteCost     = 148 * time.Nanosecond
	// maxScaledDebt bounds how far an airtime debt is scaled up when a crowd appears, and
	// so how long an earlier debt can delay the device.
	maxScaledDebt = 2 * time.Second
)

// A budgetClass says how far into debt a use of airtime may take the budget. A higher
// class may go further, so it is served first.
type budgetClass int

const (
	classRepeat      budgetClass = iota // nothing has changed since the last round
	classChange                         // something has changed since the last round
	classSettledPeer                    // a first round with a settled peer
	classNewPeer                        // a first round with an unsettled peer, or a forced one with a useful peer
	classInProgress                     // the peer has been sent a hello, or the round is under way
)

// SetCrowd says which devices are in range. That decides this device's portion of the
// airtime.
func (f *Finder) SetCrowd(now time.Duration, c Crowd) {
	// Scale the debt, because it is repaid at the rate of the new portion.
	before, after := f.crowd.budgetPeers()+1, c.budgetPeers()+1
	if debt := f.airtime.Debt(now); before != after && debt > 0 {
		f.airtime.SetDebt(now, min(debt*time.Duration(after)/time.Duration(before), max(debt, maxScaledDebt)))
	}
	f.crowd = c
	if c.Flooded {
		f.airtime = timing.TokenBucket{}
	}
}

// Crowd returns the value last passed to SetCrowd.
func (f *Finder) Crowd() Crowd { return f.crowd }

// budgetCost returns what the given airtime costs in Finder.airtime. That is the time in
// which this device's portion of the channel adds up to that airtime.
func (f *Finder) budgetCost(airtime time.Duration) time.Duration {
	return airtime * airtimeDivisor * time.Duration(f.crowd.budgetPeers()+1)
}

func (f *Finder) spendAirtime(now time.Duration, bytes int) {
	if !f.crowd.Flooded {
		f.airtime.Spend(now, f.budgetCost(exchangeCost+time.Duration(bytes)*byteCost))
	}
}

// allowedAt returns when the budget allows a use of airtime of the given class.
func (f *Finder) allowedAt(class budgetClass) time.Duration {
	burst := airtimeBurst
	if devices := f.crowd.budgetPeers() + 1; devices > fullBurstDevices {
		burst = burst * (fullBurstDevices * fullBurstDevices * fullBurstDevices) / time.Duration(devices*devices*devices)
	}
	if class == classInProgress {
		return f.airtime.Ready(f.budgetCost(burst + exchangeCost))
	}
	return f.airtime.Ready(f.budgetCost(burst * time.Duration(class+1) / 4))
}
