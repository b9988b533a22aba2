// Package city makes up a trace: a fleet on the streets of a square city.
package city

import (
	"fmt"
	"math"
	"math/rand/v2"

	"broadside/internal/planner/trace"
)

const (
	block = 250 // metres
	// Every arterialEvery-th street is an arterial, which draws most of the traffic.
	arterialEvery             = 4
	sideSpeed, arterialSpeed  = 8.3, 13.9 // m/s
	redLight, longestRed      = 0.3, 40   // the chance of one at a crossing, and its seconds
	longestTrip               = 16        // blocks, each way
	shortestStop, longestStop = 150, 600  // seconds
	// density is the vehicles in a square kilometre, unless a side is given.
	density = 2
)

// A City is what a trace is made from.
type City struct {
	Vehicles int
	Side     float64 // metres; 0 to go by density
	Seconds  float64
	Seed     uint64
	NonStop  bool // all set off at once, and never park
}

// Trace has each vehicle drive from one stop to the next. At a stop its device is off.
func (c City) Trace() *trace.Trace {
	if c.Side == 0 {
		c.Side = 1000 * math.Sqrt(float64(c.Vehicles)/density)
	}
	t, digits := &trace.Trace{}, len(fmt.Sprint(c.Vehicles))
	for i := range c.Vehicles {
		d := driver{random: rand.New(rand.NewPCG(c.Seed, uint64(i))), last: max(int(c.Side/block), 1), end: c.Seconds, nonStop: c.NonStop}
		t.Tracks = append(t.Tracks, trace.Track{Name: fmt.Sprintf("%0*d", digits, i+1), Fixes: d.drive()})
	}
	return t
}

type crossing [2]int

type driver struct {
	random  *rand.Rand
	last    int // street
	at      crossing
	now     float64
	end     float64
	nonStop bool
	fixes   []trace.Fix
}

func (d *driver) drive() []trace.Fix {
	d.at = crossing{d.random.IntN(d.last + 1), d.random.IntN(d.last + 1)}
	for d.now = d.stop(0, min(d.end/10, shortestStop)); d.now < d.end; d.now += d.stop(shortestStop, longestStop) {
		d.note()
		var to crossing
		for axis := range to {
			least, most := max(d.at[axis]-longestTrip, 0), min(d.at[axis]+longestTrip, d.last)
			to[axis] = least + d.random.IntN(most-least+1)
		}
		// To the nearest arterial, along two of them, and off again.
		first := d.random.IntN(2)
		d.follow(1-first, d.arterial(d.at[1-first]))
		d.follow(first, d.arterial(to[first]))
		d.follow(1-first, to[1-first])
		d.follow(first, to[first])
	}
	return d.fixes
}

func (d *driver) stop(least, most float64) (seconds float64) {
	if d.nonStop {
		least, most = 1, 5
	}
	return least + d.random.Float64()*(most-least)
}

func (d *driver) arterial(street int) int {
	return min((street+arterialEvery/2)/arterialEvery, d.last/arterialEvery) * arterialEvery
}

func (d *driver) follow(axis, to int) {
	speed := sideSpeed
	if d.at[1-axis]%arterialEvery == 0 {
		speed = arterialSpeed
	}
	for speed *= 0.85 + 0.3*d.random.Float64(); d.at[axis] != to && d.now < d.end; {
		d.at[axis] += min(max(to-d.at[axis], -1), 1)
		d.now += block / speed
		d.note()
		if d.now < d.end && d.random.Float64() < redLight {
			d.now += 1 + d.random.Float64()*longestRed
			d.note()
		}
	}
}

// note cuts the last leg short at the end of the trace.
func (d *driver) note() {
	f := trace.Fix{Time: d.now, X: float32(d.at[0] * block), Y: float32(d.at[1] * block)}
	if d.now > d.end {
		f = d.fixes[len(d.fixes)-1].Towards(f, d.end)
	}
	d.fixes = append(d.fixes, f)
}
