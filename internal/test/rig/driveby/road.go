// Package driveby models one car passing another as a rate and a loss that change
// with distance. The models are emulations, scaled to what the Broadside paper
// moved at its three sites; they are not recordings.
package driveby

import (
	"math"
	"math/rand/v2"
	"time"
)

// StepTime is how long the link keeps one state.
const StepTime = 100 * time.Millisecond

// fullFrame is the payload for which Step.Burst is stated.
const fullFrame = 2304

// A Step is the state of the link for StepTime.
type Step struct {
	Rate float64 // Mbit/s
	// Loss is the fraction of frames that is lost whatever their length. 1 is a drop-out.
	Loss float64
	// Burst is the fraction of the remaining full frames that is lost to bit errors. Shorter
	// frames are less likely to be hit, in proportion to their length.
	Burst float64
}

// LossOf returns the fraction of frames that is lost, for a payload of size bytes.
func (s Step) LossOf(size int) float64 {
	return 1 - (1-s.Loss)*math.Pow(1-s.Burst, float64(size)/fullFrame)
}

// A Site is one kind of road.
type Site struct {
	Name     string
	Duration time.Duration
	// peak is the signal at the closest point, in dB above that at the edge of
	// range. It falls with the logarithm of distance.
	peak float64
	// closest is the least distance between the cars, as a fraction of the radio's range.
	closest float64
	// fading is how much the signal varies from step to step, in dB.
	fading float64
	// unstableStart is the fraction of the contact, at its start, that has frequent drop-outs.
	unstableStart float64
	// burstChance is the chance that a burst of loss begins in a step.
	burstChance float64
}

// Sites are the paper's terraced street, residential street and motorway.
var Sites = []Site{
	{Name: "terraced street", Duration: 28 * time.Second, peak: 33, closest: 0.10, fading: 3, unstableStart: 0.20, burstChance: 0.06},
	{Name: "residential street", Duration: 26 * time.Second, peak: 41, closest: 0.22, fading: 2, unstableStart: 0.10, burstChance: 0.03},
	{Name: "motorway", Duration: 8 * time.Second, peak: 17, closest: 0.12, fading: 3, unstableStart: 0.08, burstChance: 0.12},
}

// rates lists the rates of 802.11b/g, each with the signal that it needs, in dB.
var rates = []struct{ rate, signal float64 }{
	{54, 22}, {48, 20}, {36, 16}, {24, 12}, {18, 9}, {12, 6}, {9, 4}, {6, 2}, {2, 0}, {1, math.Inf(-1)},
}

// Drive returns one pass. The same seed gives the same pass, so that tools can
// be compared on it.
func (s Site) Drive(seed uint64) []Step {
	random := rand.New(rand.NewPCG(seed, uint64(s.Duration)))
	steps := make([]Step, s.Duration/StepTime)
	var fade, burst float64
	burstLeft, dropLeft := 0, 0
	for i := range steps {
		progress := (float64(i) + 0.5) / float64(len(steps))
		fade = 0.7*fade + 0.7*s.fading*random.NormFloat64()
		signal := s.signal(progress) + fade
		if burstLeft == 0 && random.Float64() < s.burstChance {
			burst, burstLeft = 0.3+0.5*random.Float64(), 1+random.IntN(4)
		}
		if dropLeft == 0 && progress < s.unstableStart && random.Float64() < 0.25 {
			dropLeft = 1 + random.IntN(4)
		}
		// The weaker the signal, the more is lost, even at the rate that suits it.
		step := Step{Rate: rateFor(signal), Loss: 0.01 + 0.3/(1+math.Exp(signal/2)), Burst: 0.5 / (1 + math.Exp((signal-2)/3))}
		if burstLeft > 0 {
			step.Burst, burstLeft = max(step.Burst, burst), burstLeft-1
		}
		if dropLeft > 0 {
			step.Loss, dropLeft = 1, dropLeft-1
		}
		steps[i] = step
	}
	return steps
}

func (s Site) signal(progress float64) float64 {
	distance := math.Hypot(2*progress-1, s.closest) / math.Hypot(1, s.closest)
	return s.peak * math.Log(distance) / math.Log(s.closest/math.Hypot(1, s.closest))
}

func rateFor(signal float64) float64 {
	i := 0
	for signal < rates[i].signal {
		i++
	}
	return rates[i].rate
}
