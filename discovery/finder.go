package discovery

import (
	"maps"
	"time"

	"broadside/internal/ask"
)

const (
	// cacheLife is also the longest that a false positive in a version filter
	// can hide a file from a peer that stays in range.
	cacheLife = 30 * time.Second
	// hearsayDelay is how long a round waits because another address had the
	// same content hash and nothing to exchange. That one may have lied.
	hearsayDelay = 200 * time.Millisecond
	maxCache     = 2048
)

// All the devices in range together aim to spend one part in airtimeShare of
// the channel on filters. Airtime is reckoned at 54 Mbit/s.
const (
	airtimeShare = 10
	// airtimeBurst lets a round of some 25,000 files run without a pause.
	airtimeBurst = 35 * time.Millisecond
	// exchangeCost is the fixed airtime of a frame of filters and its answer.
	exchangeCost = 350 * time.Microsecond
	byteCost     = 148 * time.Nanosecond
	groupCost    = exchangeCost + 2*filterBits/8*byteCost
)

// A Finder holds what one device's sessions share: its files, the cache of
// finished rounds, and the airtime budget.
type Finder struct {
	Set

	neighbours int
	cache      map[outcome]time.Duration // when each expires
	airtime    ask.Budget
}

// An outcome is a round that left nothing to do. It holds both hashes: a file
// that this device gets later must not be hidden by it.
type outcome struct {
	mine, theirs Summary
	peer         [6]byte // zero for "some peer"
}

func (f *Finder) remember(now time.Duration, o outcome) {
	if len(f.cache) >= maxCache {
		maps.DeleteFunc(f.cache, func(_ outcome, expires time.Duration) bool { return expires <= now })
	}
	if f.cache == nil || len(f.cache) >= maxCache {
		f.cache = map[outcome]time.Duration{}
	}
	f.cache[o] = now + cacheLife
	o.peer = [6]byte{}
	f.cache[o] = now + cacheLife
}

// SetNeighbours says how many devices are in range. They share the budget, so
// a debt that was run up in a crowd is forgiven as the crowd thins.
func (f *Finder) SetNeighbours(now time.Duration, count int) {
	f.neighbours = count
	f.airtime.Cap(now, f.scale(airtimeBurst+groupCost))
}

func (f *Finder) scale(airtime time.Duration) time.Duration {
	return airtime * airtimeShare * time.Duration(f.neighbours+1)
}

func (f *Finder) spend(now time.Duration, bytes int) {
	f.airtime.Spend(now, f.scale(exchangeCost+time.Duration(bytes)*byteCost))
}

// affordable returns when another group may be sent. A repeated round waits
// until the budget is nearly whole, which leaves the rest to strangers.
func (f *Finder) affordable(repeat bool) time.Duration {
	if repeat {
		return f.airtime.Ready(f.scale(airtimeBurst / 4))
	}
	return f.airtime.Ready(f.scale(airtimeBurst))
}
