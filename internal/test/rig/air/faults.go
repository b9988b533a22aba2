package air

import (
	"fmt"
	"math"
)

// Faults are the fractions of frames, from 0 to 1, that go wrong. Each fault is drawn
// separately for each receiver, after the airtime is spent. The draws have no seed, so they
// cannot be repeated.
type Faults struct {
	Loss      float64 // frames that never arrive, even after a card's retries
	Duplicate float64 // frames, of those not lost, that arrive again after Lateness
	Reorder   float64 // frames, of those not lost, that are delayed by Lateness
}

// SetFaults replaces the faults, atomically.
func (a *Air) SetFaults(f Faults) error {
	for _, fraction := range []float64{f.Loss, f.Duplicate, f.Reorder} {
		if valid := fraction >= 0 && fraction <= 1; !valid {
			return fmt.Errorf("air: faults %+v; each is a fraction from 0 to 1", f)
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if f.Duplicate > 0 || f.Reorder > 0 {
		if err := a.openDelayLines(); err != nil {
			return err
		}
	}
	s := script{"flush chain bridge air faults"}
	s.addFault("faults", f.Loss, "drop")
	s.addFault("faults", f.Duplicate, fmt.Sprintf("meta mark set meta mark or %d", duplicateMark))
	s.addFault("faults", f.Reorder, fmt.Sprintf("meta mark set meta mark or %d", reorderMark))
	return a.medium.nft(s)
}

// SetWeak makes some devices lose a further fraction of the frames to and from them. The
// keys of losses are device numbers. Each call replaces the earlier one.
func (a *Air) SetWeak(losses map[int]float64) error {
	s := script{"flush chain bridge air weak"}
	for i, loss := range losses {
		if valid := i >= 0 && i < len(a.devices) && loss >= 0 && loss <= 1; !valid {
			return fmt.Errorf("air: loss %v for device %d; devices are 0 to %d and a loss is 0 to 1", loss, i, len(a.devices)-1)
		}
		s.addFault(fmt.Sprintf("weak iifname %q", a.devices[i].port()), loss, "drop")
		s.addFault(fmt.Sprintf("weak oifname %q", a.devices[i].port()), loss, "drop")
	}
	return a.medium.nft(s)
}

// addFault adds an nft rule that applies an action to a fraction of the frames. where is the
// name of a chain, optionally followed by conditions.
func (s *script) addFault(where string, fraction float64, action string) {
	const outOf = 1_000_000
	switch n := int(math.Round(fraction * outOf)); {
	case n == outOf:
		s.add("add rule bridge air %s %s", where, action)
	case n > 0:
		s.add("add rule bridge air %s numgen random mod %d < %d %s", where, outOf, n, action)
	}
}
