package demo

import (
	"math"
	"time"

	"broadside/internal/node/sim"
	"broadside/rawlink"
)

// These are the radio's ranges in metres: no frame is lost within clearRange, and none arrives
// beyond maxRange. They are plausible for 802.11g between cars, but were not measured.
const (
	clearRange = 40
	maxRange   = 200
)

// bands gives the rate and the loss of the link up to each distance.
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

// capacity returns the most bytes per second that a path can carry.
func capacity(p sim.Path) float64 {
	return (1 - p.Loss) * rawlink.MaxFrame / sim.Airtime(rawlink.MaxFrame, p.Rate).Seconds()
}

// A trajectory describes how another car moves relative to B. Positions are in metres, and are
// positive ahead of B.
type trajectory struct {
	from, to float64
	speed    float64 // metres a second
}

func (t trajectory) position(elapsed time.Duration) float64 {
	return max(t.from-t.speed*elapsed.Seconds(), t.to)
}

const (
	// closingSpeed is the relative speed, in metres per second, of two cars that approach each
	// other at 50 km/h each.
	closingSpeed = 100 / 3.6
	// passFraction is the fraction of the payload that one whole pass could carry, when the
	// cars are slowed down for a large payload. It makes the link break just after they have
	// passed.
	passFraction = 0.7
	// A payload below smallPayload bytes could be held back entirely by one lost hash tree
	// node, and then be verified all at once. There would be no halfway point at which to
	// break the link. For such a payload, the cars therefore start at a distance where no
	// frame is lost.
	smallPayload = 4 << 20
)

// passingTrajectory returns the trajectory of a car that passes B, slowly enough for a payload
// of size bytes.
func passingTrajectory(size uint64) trajectory {
	var carried float64 // the bytes that a pass at 1 m/s could carry
	var inner float64   // the distance at which the current band starts
	for _, band := range bands {
		carried += 2 * (band.metres - inner) * capacity(band.path)
		inner = band.metres
	}
	return trajectory{from: startDistance(size), to: math.Inf(-1), speed: min(closingSpeed, carried/(passFraction*float64(size+1)))}
}

// followingTrajectory returns the trajectory of a car that B catches up with and then stays
// behind.
func followingTrajectory(size uint64) trajectory {
	return trajectory{from: startDistance(size), to: clearRange / 2, speed: closingSpeed}
}

func startDistance(size uint64) float64 {
	if size < smallPayload {
		return clearRange
	}
	return maxRange
}

// timeFor estimates how long it takes to transfer size bytes along the trajectory. It is used
// only to choose the speed of the animation.
func (t trajectory) timeFor(size uint64) (elapsed time.Duration) {
	const step = 100 * time.Millisecond
	for left := float64(size); left > 0 && t.position(elapsed) >= -maxRange; elapsed += step {
		left -= capacity(pathAt(t.position(elapsed))) * step.Seconds()
	}
	return elapsed
}
