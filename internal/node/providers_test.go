package node_test

import (
	"fmt"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/rogue"
)

// manyProviders fills the table, with "maps" last in it.
func (r *road) manyProviders() (all []certs.Provider) {
	for i := range certs.MaxProviders - 2 {
		all = append(all, must.Get(r.CA.Issue(r.Random, fmt.Sprintf("a%04d", i), 1)).Provider())
	}
	return all
}

func TestRevocationGoesAheadOfAllElse(t *testing.T) {
	r := newRoad(t, 1) // its CA is that of every siege with this seed
	providers := r.manyProviders()
	for name, m := range map[string]mischief{
		"no flood":            {play: rogue.Beacons, addresses: 1, pace: time.Hour},
		"forged records":      {play: rogue.ForgedRecords, addresses: rogue.Endless, pace: time.Millisecond},
		"forged certificates": {play: rogue.ForgedCertificates, addresses: rogue.Endless, pace: time.Millisecond},
	} {
		// The taker has none of the other records, which would take it 26 s to check.
		t.Run(name, func(t *testing.T) {
			s := newSiege(t, 1, m)
			informed, revocation := s.car("*"), s.revocation()
			for _, p := range append(providers, revocation) {
				must.Get(informed.Store.AddProvider(p))
			}
			inRange, arrived := s.Path, false
			s.Path = func(from, to *sim.Device, size int) sim.Path {
				if from == informed.Device || to == informed.Device {
					if !arrived || from == s.giver.Device || to == s.giver.Device {
						return sim.Path{}
					}
					return clean
				}
				return inRange(from, to, size)
			}
			s.lurker.loose = true
			s.Run(time.Second)
			s.apart = false
			s.within(2*time.Second, "the first blocks", func() bool { return s.received() > 0 })
			arrived = true
			t.Log(s.within(1500*time.Millisecond, "the revocation", func() bool { return s.taker.Trust.CheckKey(&s.scene.New.Certificate) != nil }))
			s.Run(time.Second)
			if s.taker.has(s.file)() {
				t.Error("the file that was on its way was installed")
			}
		})
	}
}

func TestRevocationCrossesATransferWithAFullTable(t *testing.T) {
	r := newRoad(t, 1)
	providers, file := r.manyProviders(), r.PublishOne("map", 4_000_000)
	a, b := r.car("*").load(file), r.car("*")
	for _, c := range []*car{a, b} {
		for _, p := range providers {
			must.Get(c.Store.AddProvider(p))
		}
		c.SignatureTime = zeroSignature
	}
	r.Path = sim.Everywhere(clean)
	r.within(time.Second, "the first blocks", func() bool { return b.Report().Bytes.Received > 100_000 })
	revocation := r.CA.Revoke(providers[len(providers)-1])
	must.Get(a.Store.AddProvider(revocation))
	t.Log(r.within(300*time.Millisecond, "the revocation", func() bool { return b.Trust.Providers()[len(providers)-1] == revocation }))
	if b.has(file)() {
		t.Error("the transfer was over")
	}
	r.within(2*time.Second, "the file of another provider", b.has(file))
}
