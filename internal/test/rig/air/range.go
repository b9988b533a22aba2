package air

import "fmt"

// A Pair is two devices, by number, that hear each other.
type Pair [2]int

// hubRules returns the nft rules that count what each device sends and decide who hears it.
// The chains "reach", "faults" and "weak" are rewritten while frames flow, each time in one
// transaction.
func (a *Air) hubRules() script {
	s := script{
		"add table bridge air",
		"add chain bridge air sent { type filter hook prerouting priority 0; }",
		"add chain bridge air reach { type filter hook forward priority 0; policy drop; }",
		"add chain bridge air fits { type filter hook forward priority 1; }",
		"add chain bridge air faults { type filter hook forward priority 2; }",
		"add chain bridge air weak { type filter hook forward priority 3; }",
		"add chain bridge air everybody",
		"add rule bridge air everybody accept",
		"add chain bridge air nobody",
		"add rule bridge air nobody drop",
		"add counter bridge air " + unicastCounter,
		"add counter bridge air " + broadcastCounter,
		"add rule bridge air sent @ll,7,1 0 counter name " + unicastCounter, // the address's group bit
		"add rule bridge air sent @ll,7,1 1 counter name " + broadcastCounter,
	}
	for _, d := range a.devices {
		s.add("add counter bridge air %s", d.port())
		s.add("add rule bridge air sent iifname %q counter name %[1]q", d.port())
		// The bridge alone would allow four bytes more, for a VLAN tag.
		s.add("add rule bridge air fits oifname %q meta length > %d drop", d.port(), d.mtu)
	}
	return s
}

// AllInRange lets every device hear every other. AllInRange and NoneInRange are so quick
// that the time at which they return can be taken as the time of the change.
func (a *Air) AllInRange() error { return a.useChain("everybody") }

// NoneInRange ends every contact.
func (a *Air) NoneInRange() error { return a.useChain("nobody") }

// AllInRangeBut lets all devices except device i hear each other.
func (a *Air) AllInRangeBut(i int) error {
	s, port := script{"flush chain bridge air reach"}, a.devices[i].port()
	s.add("add rule bridge air reach iifname != %q oifname != %[1]q accept", port)
	return a.medium.nft(s)
}

func (a *Air) useChain(chain string) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return errClosed
	}
	return a.rangeSwitch.useChain(chain)
}

// InRange lets these pairs hear each other, and no others. The change is atomic, and applies
// to every frame whose airtime ends after the call. Devices that are out of range of each
// other still compete for the same airtime.
func (a *Air) InRange(pairs ...Pair) error {
	s := script{"flush chain bridge air reach"}
	for _, p := range pairs {
		if min(p[0], p[1]) < 0 || max(p[0], p[1]) >= len(a.devices) || p[0] == p[1] {
			return fmt.Errorf("air: pair %v; it must be two of the devices 0 to %d", p, len(a.devices)-1)
		}
		one, other := a.devices[p[0]].port(), a.devices[p[1]].port()
		s.add("add rule bridge air reach iifname %q oifname %q accept", one, other)
		s.add("add rule bridge air reach iifname %q oifname %q accept", other, one)
	}
	return a.medium.nft(s)
}
