package demo

import (
	"math"
	"time"

	"broadside/internal/node/sim"
	"broadside/rawlink"
)

// The radio's reach, in metres. These are plausible for 802.11g between cars,
// not measurements.
const (
	clearRange = 40
	maxRange   = 200
)

// bands give the state of the air out to each distance.
var bands = []struct {
	metres float64
	path   sim.Path
}{
	{clearRange, sim.Path{Rate: sim.FullRate}},
	{70, sim.Path{Rate: 36, Loss: 0.02}},
	{110, sim.Path{Rate: 24, Loss: 0.05}},
	{150, sim.Path{Rate: 12, Loss: 0.12}},
	{maxRange, sim.Path{Rate: 6, Loss: 0.25}},
}

func pathAt(metres float64) sim.Path {
	for _, band := range bands {
		if math.Abs(metres) <= band.metres {
			return band.path
		}
	}
	return sim.Path{}
}

// capacity returns the bytes a second that a path could carry at best.
func capacity(p sim.Path) float64 {
	return (1 - p.Loss) * rawlink.MaxFrame / sim.Airtime(rawlink.MaxFrame, p.Rate).Seconds()
}

// A course is how another car moves as seen from B. Places are in metres, and
// positive ahead of B.
type course struct {
	from, to float64
	speed    float64 // metres a second
}

func (c course) place(elapsed time.Duration) float64 {
	return max(c.from-c.speed*elapsed.Seconds(), c.to)
}

const (
	// oncoming is the speed at which two cars meet at 50 km/h each.
	oncoming = 100 / 3.6
	// passShare is how much of the cargo a whole pass could carry, where the
	// speed is free. The break then comes just after the cars have passed.
	passShare = 0.7
	// smallCargo could wait whole behind one lost tree node and then count all at
	// once, with no half-way to break at. So its cars meet where nothing is lost.
	smallCargo = 4 << 20
)

// passing returns a course past B, slow enough for the cargo.
func passing(size uint64) course {
	var carried, inner float64 // at 1 m/s
	for _, band := range bands {
		carried += 2 * (band.metres - inner) * capacity(band.path)
		inner = band.metres
	}
	return course{from: firstSight(size), to: math.Inf(-1), speed: min(oncoming, carried/(passShare*float64(size+1)))}
}

// following returns the course of a car that B catches up with and stays behind.
func following(size uint64) course {
	return course{from: firstSight(size), to: clearRange / 2, speed: oncoming}
}

func firstSight(size uint64) float64 {
	if size < smallCargo {
		return clearRange
	}
	return maxRange
}

// timeFor estimates how long the course takes to carry size bytes. It sets only
// the pace of the show.
func (c course) timeFor(size uint64) (elapsed time.Duration) {
	const step = 100 * time.Millisecond
	for left := float64(size); left > 0 && c.place(elapsed) >= -maxRange; elapsed += step {
		left -= capacity(pathAt(c.place(elapsed))) * step.Seconds()
	}
	return elapsed
}
