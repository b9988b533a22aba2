package node_test

// These tests put a bad neighbour beside an honest pair of cars. See harness_attack_test.go.

import (
	"testing"
	"time"

	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/rogue"
)

// withEachAddressPattern returns three neighbours that make the same attack: from one address,
// from a new address every 100 ms, and from a new address every millisecond.
func withEachAddressPattern(attack rogue.Attack, reason string) map[string]badNeighbour {
	return map[string]badNeighbour{
		"one address":        {attack: attack, addresses: 1, interval: time.Millisecond, reason: reason},
		"10 new a second":    {attack: attack, addresses: rogue.Endless, interval: 100 * time.Millisecond, reason: reason, headStart: 7 * time.Second},
		"ever new addresses": {attack: attack, addresses: rogue.Endless, interval: time.Millisecond, reason: reason},
	}
}

func TestFloodOfGarbage(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{
		"one address":        {attack: rogue.Garbage, addresses: 1, reason: "malformed"},
		"ever new addresses": {attack: rogue.Garbage, addresses: rogue.Endless, reason: "foreign_frame"},
	})
}

func TestFloodOfBeacons(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{
		"10,000 addresses": {attack: rogue.Beacons, addresses: 10_000, reason: "unproven_address", headStart: 2500 * time.Millisecond},
		"20 new a second":  {attack: rogue.Beacons, addresses: 10_000, interval: 50 * time.Millisecond, reason: "unproven_address", headStart: 7 * time.Second},
		"200 that stay":    {attack: rogue.Beacons, addresses: 200, interval: 2 * time.Millisecond, reason: "unproven_address", headStart: 4 * time.Second},
	})
}

func TestFloodOfRequests(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{
		"one address":        {attack: rogue.Requests, addresses: 1, interval: time.Millisecond, reason: "too_many_requests"},
		"200 addresses":      {attack: rogue.Requests, addresses: 200, interval: time.Millisecond, reason: "too_many_requests", headStart: 4 * time.Second},
		"ever new addresses": {attack: rogue.Requests, addresses: rogue.Endless, reason: "unproven_address"},
	})
}

func TestReplayedFrames(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{
		"in the pair's names": {attack: rogue.Replays, addresses: 1},
		"ever new addresses":  {attack: rogue.Replays, addresses: rogue.Endless, reason: "unproven_address"},
	})
}

func TestReplayedCertificates(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.StaleCertificates, "older_certificate"))
}

func TestReplayedProviderRecords(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.StaleRecords, ""))
}

func TestForgedCertificatesInBulk(t *testing.T) {
	cases := withEachAddressPattern(rogue.ForgedCertificates, "forged_certificate")
	cases["200 that stay"] = badNeighbour{attack: rogue.ForgedCertificates, addresses: 200, interval: 2 * time.Millisecond, reason: "forged_certificate"}
	expectPairKeepsSyncing(t, cases)
}

func TestForgedProviderRecordsInBulk(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.ForgedRecords, "forged_certificate"))
}

func TestWrongBlocks(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.WrongBlocks, "altered_block"))
}

func TestWrongBlocksFromTheSendersAddress(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{
		"data":       {attack: rogue.FalseData(false, wire.Data, wire.LastData), addresses: 1, reason: "out_of_sequence"},
		"broadcasts": {attack: rogue.FalseData(false, wire.BroadcastData, wire.Coded), addresses: 1, reason: "altered_block"},
		"lack":       {attack: rogue.FalseData(false, wire.Lack), addresses: 1, reason: "out_of_sequence"},
	})
}

func TestFalseAcknowledgements(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{"guessed numbers": {attack: rogue.FalseAcks(false), addresses: 1, reason: "out_of_sequence"}})
}

func TestOfferWithoutACertificate(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.EmptyOffers, ""))
}

func TestOfferNeverDelivered(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.Undelivered, ""))
}

func TestOfferOfWhichOnlyTheTreeComes(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.TreeOnly, ""), beforeMeeting)
}

func TestNeighbourThatCopiesTheFleetsHashes(t *testing.T) {
	expectPairKeepsSyncing(t, withEachAddressPattern(rogue.FalseHashes, ""))
}

func TestNeighbourThatOrdersForEver(t *testing.T) {
	expectPairKeepsSyncing(t, map[string]badNeighbour{"one address": {attack: rogue.EndlessOrders, addresses: 1, interval: 20 * time.Millisecond}})
	expectPairKeepsSyncing(t, map[string]badNeighbour{
		"ever new addresses": {attack: rogue.EndlessOrders, addresses: rogue.Endless, interval: 20 * time.Millisecond, reason: "log_line", headStart: 5 * time.Second},
	}, beforeMeeting)
}

// These attacks can stall a transfer, and Broadside does not promise otherwise. But the limits on
// memory, signature checks and log lines must hold, and the file must arrive once the neighbour
// has gone.
func TestLimitsHoldEvenIfANeighbourTakesTheAirtime(t *testing.T) {
	for name, n := range map[string]badNeighbour{
		"acknowledgements with overheard numbers": {attack: rogue.FalseAcks(true), addresses: 1, interval: 5 * time.Millisecond},
		"blocks with overheard numbers":           {attack: rogue.FalseData(true, wire.Data), addresses: 1, interval: 2 * time.Millisecond},
		"beacons in the pair's names":             {attack: rogue.FalseBeacons, addresses: 1, interval: 5 * time.Millisecond},
		"orders from ever new addresses":          {attack: rogue.EndlessOrders, addresses: rogue.Endless, interval: 20 * time.Millisecond},
	} {
		for _, phase := range attackPhases {
			t.Run(name+"/"+string(phase), func(t *testing.T) {
				s := newAttackScene(t, *floodSeed, n)
				cost := s.runAttack(phase)
				t.Log(cost)
				if cost.exceedsLimits() {
					t.Error("the neighbour cost too much")
				}
				must.NoError(t, s.attackerRadio.Stop())
				t.Log(s.waitFor(20*time.Second, "the file, once the neighbour has gone", s.receiver.has(s.file)))
			})
		}
	}
}
