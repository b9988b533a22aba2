package node_test

// This file has the helpers that put a bad neighbour beside an honest pair of cars, and measure
// what that costs the pair.

import (
	"bytes"
	"flag"
	"fmt"
	"log/slog"
	"runtime"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/internal/test/rig/rogue"
	"broadside/rawlink"
)

const (
	// piZeroSignatureTime is how long a Raspberry Pi Zero takes to check a signature.
	piZeroSignatureTime = 25 * time.Millisecond
	// attackFileSize is the size of the file that the honest pair transfers.
	attackFileSize = 6_000_000
	// minHeadStart is the least time for which an attack runs before the pair meets.
	minHeadStart = 2 * time.Second
)

var floodSeed = flag.Uint64("flood.seed", 1, "the seed of the tests with a bad neighbour")

// A badNeighbour describes how one radio attacks the pair.
type badNeighbour struct {
	attack    rogue.Attack
	addresses int           // how many source addresses it uses
	interval  time.Duration // between the frames that it sends unasked; 0 is as fast as it can
	// reason, if set, names a counter of drops or refusals. That counter must rise, to show that
	// the attack has reached the pair.
	reason string
	// headStart is how long it attacks before the pair meets, if that is more than minHeadStart.
	headStart time.Duration
}

// An attackScene has an honest pair of cars and a bad neighbour. The sender has a file and a
// provider record that the receiver lacks. Both check signatures as slowly as a Pi Zero does.
type attackScene struct {
	*world
	t                *testing.T
	sender, receiver *car
	file             []fixture.Version
	log              bytes.Buffer // Both cars write to it.
	pairApart        bool         // While this is set, the two cars cannot hear each other.
	receivedEarlier  uint64       // the bytes that the receiver got in the earlier contact

	headStart     time.Duration
	attacker      *delayedAttacker
	attackerRadio *sim.Device
	victims       rogue.Victims
}

// newAttackScene lets the pair have one contact, which the neighbour can record. It returns with
// the pair apart and the attack not yet begun.
func newAttackScene(t *testing.T, seed uint64, n badNeighbour) *attackScene {
	s := &attackScene{world: newWorld(t, seed), t: t, headStart: max(n.headStart, minHeadStart)}
	retired := s.Signer.Provider()
	s.Signer = must.Get(s.CA.Issue(s.Random, "maps", 2))
	stale := s.PublishOne("map", 100)
	held := s.PublishOne("map", 100)
	old := s.PublishOne("old", 200_000)
	s.file = s.PublishOne("map", attackFileSize)
	s.sender = s.addCar("*").install(held, old)
	s.receiver = s.addCar("*")
	s.attackerRadio = s.Add()
	for _, c := range []*car{s.sender, s.receiver} {
		c.SignatureTime = piZeroSignatureTime
		c.Log = slog.New(slog.NewTextHandler(&s.log, nil))
		c.restart()
	}
	layout := certs.NewLayout(attackFileSize)
	s.victims = rogue.Victims{
		Sender: s.sender.Addr, Receiver: s.receiver.Addr, New: s.file[0].Cert, Old: old[1].Cert, Stale: stale[1].Cert,
		Provider: s.Signer.Provider(), Retired: retired, Root: s.file[0].Tree[:layout.Len(0)],
	}
	s.Path = func(from, to *sim.Device, _ int) sim.Path {
		if s.pairApart && from != s.attackerRadio && to != s.attackerRadio {
			return sim.Path{}
		}
		return clean
	}
	s.attacker = &delayedAttacker{Rogue: rogue.New(byte(seed), s.victims, n.addresses, n.interval, n.attack), pairApart: &s.pairApart}
	s.attackerRadio.SetStation(s.attacker)
	s.waitFor(time.Second, "an earlier contact, for the neighbour to record", s.receiver.has(held, old))

	s.pairApart = true
	must.Get(s.sender.Store.AddProvider(must.Get(s.CA.Issue(s.Random, "traffic", 1)).Provider()))
	s.sender.install(s.file)
	s.Run(3 * time.Second)
	s.receivedEarlier = s.receiver.Report().Bytes.Received
	s.log.Reset()
	return s
}

// received returns the bytes that the receiver has got since the earlier contact.
func (s *attackScene) received() uint64 {
	return s.receiver.Report().Bytes.Received - s.receivedEarlier
}

// A delayedAttacker is a rogue that only listens until active is set.
type delayedAttacker struct {
	*rogue.Rogue
	active    bool
	pairApart *bool
}

// Overhear does not let the rogue record frames while the pair is apart. Its replays would
// otherwise relay those frames, and so connect the pair.
func (a *delayedAttacker) Overhear(now time.Duration, from, to rawlink.Addr, frame []byte) {
	if !*a.pairApart || a.Answers() {
		a.Rogue.Overhear(now, from, to, frame)
	}
}

func (a *delayedAttacker) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	if !a.active {
		return nil, rawlink.Addr{}
	}
	return a.Rogue.Next(now, buf)
}

func (a *delayedAttacker) Deadline(now time.Duration) time.Duration {
	if !a.active {
		return now + time.Millisecond
	}
	return a.Rogue.Deadline(now)
}

// An attackPhase says when an attack begins.
type attackPhase string

const (
	midTransfer   attackPhase = "mid-transfer"
	beforeMeeting attackPhase = "meeting"
)

var attackPhases = []attackPhase{midTransfer, beforeMeeting}

// An attackCost is what a bad neighbour has cost the pair.
type attackCost struct {
	// attackerAirtime is the fraction of the airtime that the neighbour took. Of the airtime
	// that it left, pairAirtime is the fraction that carried the file.
	attackerAirtime, pairAirtime float64

	firstBlock    time.Duration // from the pair's meeting to the first block; 0 in mid-transfer
	heapGrowth    int64         // in bytes
	signatureRate float64       // checks a second, on the car that made more of them
	logLines      int
	reasons       map[string]uint64 // the drops and refusals of both cars
	fileArrived   bool
}

// exceedsLimits reports whether the attack has cost too much memory, processor time or log
// space. The limits allow for the bursts of two devices.
func (c attackCost) exceedsLimits() bool {
	return c.heapGrowth > 16e6 || c.signatureRate > 26 || c.logLines > 204
}

func (c attackCost) String() string {
	return fmt.Sprintf("airtime kept %.2f, attacker's airtime %.2f, first block %s, heap %+.1f MB, %.0f signatures/s, %d log lines, %v",
		c.pairAirtime, c.attackerAirtime, c.firstBlock, float64(c.heapGrowth)/1e6, c.signatureRate, c.logLines, c.reasons)
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// runAttack begins the attack in the given phase. It lets the pair sync until the file has
// arrived, or for at most 10 s.
func (s *attackScene) runAttack(phase attackPhase) (cost attackCost) {
	heapBefore := liveHeap()
	if phase == midTransfer {
		s.pairApart = false
		s.waitFor(time.Second, "the first blocks", func() bool { return s.received() > 200_000 })
	}
	attackStart := s.Now()
	signaturesBefore := [2]uint64{s.sender.Trust.Signatures(), s.receiver.Trust.Signatures()}
	s.attacker.active = true
	if phase == beforeMeeting {
		s.runHeadStart()
		cost.heapGrowth = liveHeap() - heapBefore
		s.pairApart = false
	}
	s.measureTransfer(&cost)
	cost.heapGrowth = max(cost.heapGrowth, liveHeap()-heapBefore)
	cost.logLines = bytes.Count(s.log.Bytes(), []byte("\n"))
	cost.reasons = map[string]uint64{}
	for i, c := range []*car{s.sender, s.receiver} {
		counters := c.Report().Counters
		signatures := counters.SignaturesChecked - signaturesBefore[i]
		cost.signatureRate = max(cost.signatureRate, float64(signatures)/(s.Now()-attackStart).Seconds())
		for _, counts := range []map[string]uint64{counters.Dropped, counters.Refused} {
			for reason, count := range counts {
				if count > 0 {
					cost.reasons[reason] += count
				}
			}
		}
	}
	cost.fileArrived = s.RunUntil(100*time.Millisecond, s.receiver.has(s.file))
	return cost
}

// runHeadStart lets the attack run while the pair is apart. Neither store may be written.
func (s *attackScene) runHeadStart() {
	listStores := func() string { return listFolder(s.t, s.sender.dir) + listFolder(s.t, s.receiver.dir) }
	before := listStores()
	s.Run(s.headStart)
	if listStores() != before {
		s.t.Error("the flood wrote to a store")
	}
}

// measureTransfer runs until all the file's blocks have arrived, or for at most 10 s. It sets
// the airtimes and firstBlock in cost.
func (s *attackScene) measureTransfer(cost *attackCost) {
	start := s.Now()
	attackerBefore := s.attackerRadio.Airtime
	receivedBefore := s.received()
	for s.received() < attackFileSize && s.Now() < start+10*time.Second {
		if s.received() == 0 {
			cost.firstBlock = s.Now() - start
		}
		s.Run(10 * time.Millisecond)
	}
	elapsed := s.Now() - start
	attackerTime := s.attackerRadio.Airtime - attackerBefore
	const dataHeader = 10 // the sequence number, tag and first slice of a Data message
	const frameSize = wire.FrameHeader + wire.MessageHeader + dataHeader + certs.BlockSize
	fileTime := float64(s.received()-receivedBefore) / certs.BlockSize * float64(sim.Airtime(frameSize, sim.FullRate))
	cost.pairAirtime = fileTime / float64(elapsed-attackerTime)
	cost.attackerAirtime = float64(attackerTime) / float64(elapsed)
}

// expectPairKeepsSyncing checks the promises of docs/reference/security.md against each
// neighbour. It runs each attack in the given phases, or in both if none is given.
func expectPairKeepsSyncing(t *testing.T, cases map[string]badNeighbour, phases ...attackPhase) {
	if len(phases) == 0 {
		phases = attackPhases
	}
	for name, n := range cases {
		for _, phase := range phases {
			t.Run(name+"/"+string(phase), func(t *testing.T) {
				cost := newAttackScene(t, *floodSeed, n).runAttack(phase)
				t.Log(cost)
				if !cost.fileArrived || cost.pairAirtime < 0.5 {
					t.Errorf("the pair kept %.2f of the airtime that was left; the file is in place: %t", cost.pairAirtime, cost.fileArrived)
				}
				// If the pair stalls, the attacker takes nearly all the airtime, and pairAirtime
				// can still look good. So the attacker's airtime has a limit too.
				if cost.attackerAirtime > 0.8 || cost.exceedsLimits() {
					t.Error("the neighbour cost too much")
				}
				if phase == beforeMeeting && n.reason != "" && cost.reasons[n.reason] == 0 {
					t.Errorf("nothing was counted as %s", n.reason)
				}
			})
		}
	}
}
