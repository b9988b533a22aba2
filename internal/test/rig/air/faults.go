package air

import (
	"fmt"
	"math"
)

// Faults are the shares of frames, from 0 to 1, that go wrong. Each is drawn
// for each receiver after the airtime is spent, and not from a seed.
type Faults struct {
	Loss      float64 // never arrive: what is left after a card's retries
	Duplicate float64 // of the frames not lost: arrive again, Lateness later
	Reorder   float64 // of the frames not lost: arrive Lateness late
}

// SetFaults replaces the faults, atomically.
func (a *Air) SetFaults(f Faults) error {
	for _, share := range []float64{f.Loss, f.Duplicate, f.Reorder} {
		if valid := share >= 0 && share <= 1; !valid {
			return fmt.Errorf("air: faults %+v; each is a share from 0 to 1", f)
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if f.Duplicate > 0 || f.Reorder > 0 {
		if err := a.openDetours(); err != nil {
			return err
		}
	}
	s := script{"flush chain bridge air faults"}
	s.addFault("faults", f.Loss, "drop")
	s.addFault("faults", f.Duplicate, fmt.Sprintf("meta mark set meta mark or %d", duplicateMark))
	s.addFault("faults", f.Reorder, fmt.Sprintf("meta mark set meta mark or %d", reorderMark))
	return a.medium.nft(s)
}

// SetWeak makes devices, by number, lose a further share of the frames to and from
// them. It replaces the earlier shares.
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

// addFault adds an nft rule that acts on a share of the frames. Where is a chain,
// and may go on with conditions.
func (s *script) addFault(where string, share float64, action string) {
	const outOf = 1_000_000
	switch n := int(math.Round(share * outOf)); {
	case n == outOf:
		s.add("add rule bridge air %s %s", where, action)
	case n > 0:
		s.add("add rule bridge air %s numgen random mod %d < %d %s", where, outOf, n, action)
	}
}
