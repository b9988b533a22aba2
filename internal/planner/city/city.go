// Package city generates a synthetic trace: a fleet that drives on the street grid of a square
// city. It reads no files, and the same settings always give the same trace.
package city

import (
	"fmt"
	"math"
	"math/rand/v2"

	"broadside/internal/planner/trace"
)

const (
	blockLength = 250 // the length of a city block, in metres
	// Every arterialEvery-th street is a main road (an arterial), which carries most of the
	// traffic.
	arterialEvery             = 4
	sideSpeed, arterialSpeed  = 8.3, 13.9 // m/s
	redLightChance            = 0.3       // the probability of a red light at a crossing
	longestRed                = 40        // seconds
	longestTrip               = 16        // blocks along each axis
	shortestStop, longestStop = 150, 600  // seconds
	// density is the number of vehicles per square kilometre. It is used when City.Side is 0.
	density = 2
)

// A City has the settings from which a trace is generated.
type City struct {
	Vehicles   int
	Side       float64 // the length of a side in metres; 0 derives it from density
	Seconds    float64
	RandomSeed uint64
	NonStop    bool // all vehicles start at once and never park
}

// Trace generates the trace. Each vehicle drives from one stop to the next, and its device is off
// during a stop.
func (c City) Trace() *trace.Trace {
	if c.Side == 0 {
		c.Side = 1000 * math.Sqrt(float64(c.Vehicles)/density)
	}
	t := &trace.Trace{}
	digits := len(fmt.Sprint(c.Vehicles))
	for i := range c.Vehicles {
		d := driver{random: rand.New(rand.NewPCG(c.RandomSeed, uint64(i))), lastStreet: max(int(c.Side/blockLength), 1), end: c.Seconds, nonStop: c.NonStop}
		t.Tracks = append(t.Tracks, trace.Track{Name: fmt.Sprintf("%0*d", digits, i+1), Fixes: d.drive()})
	}
	return t
}

type crossing [2]int

type driver struct {
	random     *rand.Rand
	lastStreet int // the number of the last street on each axis
	at         crossing
	now        float64
	end        float64
	nonStop    bool
	fixes      []trace.Fix
}

func (d *driver) drive() []trace.Fix {
	d.at = crossing{d.random.IntN(d.lastStreet + 1), d.random.IntN(d.lastStreet + 1)}
	for d.now = d.stopDuration(0, min(d.end/10, shortestStop)); d.now < d.end; d.now += d.stopDuration(shortestStop, longestStop) {
		d.recordFix()
		var to crossing
		for axis := range to {
			least, most := max(d.at[axis]-longestTrip, 0), min(d.at[axis]+longestTrip, d.lastStreet)
			to[axis] = least + d.random.IntN(most-least+1)
		}
		// Drive to the nearest arterial, along two arterials, and then to the destination.
		first := d.random.IntN(2)
		d.driveAlong(1-first, d.nearestArterial(d.at[1-first]))
		d.driveAlong(first, d.nearestArterial(to[first]))
		d.driveAlong(1-first, to[1-first])
		d.driveAlong(first, to[first])
	}
	return d.fixes
}

func (d *driver) stopDuration(least, most float64) (seconds float64) {
	if d.nonStop {
		least, most = 1, 5
	}
	return least + d.random.Float64()*(most-least)
}

// nearestArterial returns the number of the arterial that is nearest to a street.
func (d *driver) nearestArterial(street int) int {
	return min((street+arterialEvery/2)/arterialEvery, d.lastStreet/arterialEvery) * arterialEvery
}

// driveAlong drives along one axis until the vehicle reaches the street to.
func (d *driver) driveAlong(axis, to int) {
	speed := sideSpeed
	if d.at[1-axis]%arterialEvery == 0 {
		speed = arterialSpeed
	}
	speed *= 0.85 + 0.3*d.random.Float64()
	for d.at[axis] != to && d.now < d.end {
		d.at[axis] += min(max(to-d.at[axis], -1), 1)
		d.now += blockLength / speed
		d.recordFix()
		if d.now < d.end && d.random.Float64() < redLightChance {
			d.now += 1 + d.random.Float64()*longestRed
			d.recordFix()
		}
	}
}

// recordFix adds the vehicle's position to its track. If the trace has already ended, it adds the
// position that the vehicle had at the end.
func (d *driver) recordFix() {
	f := trace.Fix{Time: d.now, X: float32(d.at[0] * blockLength), Y: float32(d.at[1] * blockLength)}
	if d.now > d.end {
		f = d.fixes[len(d.fixes)-1].Towards(f, d.end)
	}
	d.fixes = append(d.fixes, f)
}
