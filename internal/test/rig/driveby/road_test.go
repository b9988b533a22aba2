package driveby_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/driveby"
)

func TestLossGrowsWithLength(t *testing.T) {
	step := driveby.Step{Loss: 0.2, Burst: 0.75}
	for size, want := range map[int]float64{0: 0.2, 1152: 0.6, 2304: 0.8} {
		if got := step.LossOf(size); math.Abs(got-want) > 1e-9 {
			t.Errorf("%d bytes: loss %v, want %v", size, got, want)
		}
	}
}

func TestSeedFixesThePass(t *testing.T) {
	for _, site := range driveby.Sites {
		steps := site.Drive(1)
		if !slices.Equal(steps, site.Drive(1)) || slices.Equal(steps, site.Drive(2)) {
			t.Errorf("%s: the pass does not follow from the seed", site.Name)
		}
		if length := time.Duration(len(steps)) * driveby.StepTime; length != site.Duration {
			t.Errorf("%s: lasts %v, want %v", site.Name, length, site.Duration)
		}
	}
}

func megabytes(steps []driveby.Step) (sum float64) {
	for _, s := range steps {
		sum += air.Limit(s.Rate, air.MaxMTU) / 8 * driveby.StepTime.Seconds() * (1 - s.LossOf(air.MaxMTU))
	}
	return sum
}

// The paper moved up to about 70 MB in town and 7 MB on the motorway.
func TestPassesHaveThePapersScaleAndShape(t *testing.T) {
	const seeds = 50
	scale := map[string][2]float64{"terraced street": {40, 80}, "residential street": {40, 80}, "motorway": {5, 10}}
	for _, site := range driveby.Sites {
		var thirds [3]float64
		dropOuts := 0
		for seed := range uint64(seeds) {
			steps := site.Drive(seed)
			for i, step := range steps {
				thirds[3*i/len(steps)] += megabytes(steps[i:i+1]) / seeds
				if step.Loss == 1 {
					dropOuts++
					if i > len(steps)/3 {
						t.Fatalf("%s, seed %d: a drop-out in step %d, after the entry", site.Name, seed, i)
					}
				}
			}
		}
		if total, want := thirds[0]+thirds[1]+thirds[2], scale[site.Name]; total < want[0] || total > want[1] {
			t.Errorf("%s: a mean of %.1f MB, want %v", site.Name, total, want)
		}
		if thirds[1] <= max(thirds[0], thirds[2]) || dropOuts == 0 {
			t.Errorf("%s: %.1f MB by thirds and %d drop-outs; want a fast middle and drop-outs at the start", site.Name, thirds, dropOuts)
		}
	}
}
