package node_test

// These tests check that a revocation arrives quickly when the table of providers is full.

import (
	"fmt"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/rogue"
)

// manyProviders returns enough provider records to fill the table, apart from two places. Their
// names all sort before "maps".
func (w *world) manyProviders() (all []certs.Provider) {
	for i := range certs.MaxProviders - 2 {
		all = append(all, must.Get(w.CA.Issue(w.Random, fmt.Sprintf("a%04d", i), 1)).Provider())
	}
	return all
}

func TestRevocationArrivesDuringAFloodWithAFullTable(t *testing.T) {
	w := newWorld(t, 1) // An attackScene with the same seed has the same CA.
	providers := w.manyProviders()
	for name, n := range map[string]badNeighbour{
		"no flood":            {attack: rogue.Beacons, addresses: 1, interval: time.Hour},
		"forged records":      {attack: rogue.ForgedRecords, addresses: rogue.Endless, interval: time.Millisecond},
		"forged certificates": {attack: rogue.ForgedCertificates, addresses: rogue.Endless, interval: time.Millisecond},
	} {
		// The receiver has none of the other records. Checking them all would take it 26 s.
		t.Run(name, func(t *testing.T) {
			s := newAttackScene(t, 1, n)
			informed := s.addCar("*")
			revocation := s.revocation()
			for _, p := range append(providers, revocation) {
				must.Get(informed.Store.AddProvider(p))
			}
			// The informed car arrives later, and is never in range of the sender.
			inRange := s.Path
			arrived := false
			s.Path = func(from, to *sim.Device, size int) sim.Path {
				if from == informed.Device || to == informed.Device {
					if !arrived || from == s.sender.Device || to == s.sender.Device {
						return sim.Path{}
					}
					return clean
				}
				return inRange(from, to, size)
			}
			s.attacker.active = true
			s.Run(time.Second)
			s.pairApart = false
			s.waitFor(2*time.Second, "the first blocks", func() bool { return s.received() > 0 })
			arrived = true
			t.Log(s.waitFor(1500*time.Millisecond, "the revocation", func() bool { return s.receiver.Trust.CheckKey(&s.victims.New.Certificate) != nil }))
			s.Run(time.Second)
			if s.receiver.has(s.file)() {
				t.Error("the file that was on its way was installed")
			}
		})
	}
}

func TestRevocationArrivesDuringATransferWithAFullTable(t *testing.T) {
	w := newWorld(t, 1)
	providers := w.manyProviders()
	file := w.PublishOne("map", 4_000_000)
	sender := w.addCar("*").install(file)
	receiver := w.addCar("*")
	for _, c := range []*car{sender, receiver} {
		for _, p := range providers {
			must.Get(c.Store.AddProvider(p))
		}
		c.SignatureTime = piZeroSignatureTime
	}
	w.connectAll(clean)
	w.waitFor(time.Second, "the first blocks", func() bool { return receiver.Report().Bytes.Received > 100_000 })
	revocation := w.CA.Revoke(providers[len(providers)-1])
	must.Get(sender.Store.AddProvider(revocation))
	t.Log(w.waitFor(300*time.Millisecond, "the revocation", func() bool { return receiver.Trust.Providers()[len(providers)-1] == revocation }))
	if receiver.has(file)() {
		t.Error("the transfer was over")
	}
	w.waitFor(2*time.Second, "the file of another provider", receiver.has(file))
}
