package node_test

// These tests put a bad neighbour beside an honest pair that checks signatures as
// slowly as a Pi Zero does.

import (
	"bytes"
	"flag"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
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
	zeroSignature = 25 * time.Millisecond
	siegeFileSize = 6_000_000
	siegeLead     = 2 * time.Second // of flood before the pair meets
)

var floodSeed = flag.Uint64("flood.seed", 1, "the seed of the tests with a bad neighbour")

// A mischief is one bad neighbour, and the count that must show that it was felt.
type mischief struct {
	play      rogue.Attack
	addresses int
	pace      time.Duration
	reason    string
	lead      time.Duration // if not siegeLead
}

// A siege is a giver with a file and a provider record that a taker lacks.
type siege struct {
	*road
	mischief
	t            *testing.T
	lurker       *lurker
	giver, taker *car
	radio        *sim.Device
	scene        rogue.Victims
	file         []fixture.Version
	log          bytes.Buffer
	apart        bool
	before       uint64 // bytes of the earlier contact
}

func newSiege(t *testing.T, seed uint64, m mischief) *siege {
	s := &siege{road: newRoad(t, seed), t: t, mischief: m}
	retired := s.Signer.Provider()
	s.Signer = must.Get(s.CA.Issue(s.Random, "maps", 2))
	stale, held, old := s.PublishOne("map", 100), s.PublishOne("map", 100), s.PublishOne("old", 200_000)
	s.file = s.PublishOne("map", siegeFileSize)
	s.giver, s.taker, s.radio = s.car("*").load(held, old), s.car("*"), s.Add()
	for _, c := range []*car{s.giver, s.taker} {
		c.SignatureTime, c.Log = zeroSignature, slog.New(slog.NewTextHandler(&s.log, nil))
		c.restart()
	}
	layout := certs.NewLayout(siegeFileSize)
	s.scene = rogue.Victims{
		Sender: s.giver.Addr, Receiver: s.taker.Addr, New: s.file[0].Cert, Old: old[1].Cert, Stale: stale[1].Cert,
		Provider: s.Signer.Provider(), Retired: retired, Root: s.file[0].Tree[:layout.Len(0)],
	}
	s.Path = func(from, to *sim.Device, _ int) sim.Path {
		if s.apart && from != s.radio && to != s.radio {
			return sim.Path{}
		}
		return clean
	}
	s.lurker = &lurker{Rogue: rogue.New(byte(seed), s.scene, m.addresses, m.pace, m.play), apart: &s.apart}
	s.radio.SetStation(s.lurker)
	s.within(time.Second, "an earlier contact, for the neighbour to record", s.taker.has(held, old))
	s.apart = true
	must.Get(s.giver.Store.AddProvider(must.Get(s.CA.Issue(s.Random, "traffic", 1)).Provider()))
	s.giver.load(s.file)
	s.Run(3 * time.Second)
	s.before = s.taker.Report().Bytes.Received
	s.log.Reset()
	return s
}

// A lurker is a rogue that only listens until it is let loose.
type lurker struct {
	*rogue.Rogue
	loose bool
	apart *bool
}

// Overhear keeps the pair apart, whose frames it could otherwise relay.
func (l *lurker) Overhear(now time.Duration, from, to rawlink.Addr, frame []byte) {
	if !*l.apart || l.Answers() {
		l.Rogue.Overhear(now, from, to, frame)
	}
}

func (l *lurker) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	if !l.loose {
		return nil, rawlink.Addr{}
	}
	return l.Rogue.Next(now, buf)
}

func (l *lurker) Deadline(now time.Duration) time.Duration {
	if !l.loose {
		return now + time.Millisecond
	}
	return l.Rogue.Deadline(now)
}

// A toll is what a bad neighbour cost.
type toll struct {
	share      float64       // of the airtime that it left, which carried the file
	flood      float64       // of the airtime, which it took
	first      time.Duration // until the first block, if the pair had to meet
	heap       int64         // growth
	signatures float64       // a second, of the device that checked more
	logLines   int
	counts     map[string]uint64
	whole      bool
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func (s *siege) received() uint64 { return s.taker.Report().Bytes.Received - s.before }

// suffer lets the neighbour loose, in mid-transfer or before the pair meets, until
// the file has arrived or 10 s have passed.
func (s *siege) suffer(meeting bool) (t toll) {
	heap := liveHeap()
	s.apart = meeting
	if !meeting {
		s.within(time.Second, "the first blocks", func() bool { return s.received() > 200_000 })
	}
	began, signatures := s.Now(), [2]uint64{s.giver.Trust.Signatures(), s.taker.Trust.Signatures()}
	s.lurker.loose = true
	if meeting {
		before := listing(s.t, s.giver.dir) + listing(s.t, s.taker.dir)
		s.Run(max(s.lead, siegeLead))
		if after := listing(s.t, s.giver.dir) + listing(s.t, s.taker.dir); after != before {
			s.t.Error("the flood wrote to a store")
		}
		t.heap, s.apart = liveHeap()-heap, false
	}
	start, taken, had := s.Now(), s.radio.Airtime, s.received()
	for ; s.received() < siegeFileSize && s.Now() < start+10*time.Second; s.Run(10 * time.Millisecond) {
		if s.received() == 0 {
			t.first = s.Now() - start
		}
	}
	elapsed, taken := s.Now()-start, s.radio.Airtime-taken
	const frameSize = wire.FrameHeader + wire.MessageHeader + 10 + certs.BlockSize
	carried := float64(s.received()-had) / certs.BlockSize * float64(sim.Airtime(frameSize, sim.FullRate))
	t.share, t.flood, t.heap = carried/float64(elapsed-taken), float64(taken)/float64(elapsed), max(t.heap, liveHeap()-heap)
	t.counts, t.logLines = map[string]uint64{}, bytes.Count(s.log.Bytes(), []byte("\n"))
	for i, c := range []*car{s.giver, s.taker} {
		counters := c.Report().Counters
		t.signatures = max(t.signatures, float64(counters.SignaturesChecked-signatures[i])/(s.Now()-began).Seconds())
		for _, counts := range []map[string]uint64{counters.Dropped, counters.Refused} {
			for reason, count := range counts {
				if count > 0 {
					t.counts[reason] += count
				}
			}
		}
	}
	t.whole = s.RunUntil(100*time.Millisecond, s.taker.has(s.file))
	return t
}

// excessive allows for the bursts of two devices.
func (t toll) excessive() bool { return t.heap > 16e6 || t.signatures > 26 || t.logLines > 204 }

func (t toll) String() string {
	return fmt.Sprintf("share %.2f, flood %.2f, first block %s, heap %+.1f MB, %.0f signatures/s, %d log lines, %v",
		t.share, t.flood, t.first, float64(t.heap)/1e6, t.signatures, t.logLines, t.counts)
}

var phases = []string{"mid-transfer", "meeting"}

// withstand holds the promises against each neighbour, in the given phases or in both.
func withstand(t *testing.T, cases map[string]mischief, only ...string) {
	for name, m := range cases {
		for _, phase := range phases {
			if len(only) > 0 && !slices.Contains(only, phase) {
				continue
			}
			t.Run(name+"/"+phase, func(t *testing.T) {
				got := newSiege(t, *floodSeed, m).suffer(phase == "meeting")
				t.Log(got)
				if !got.whole || got.share < 0.5 {
					t.Errorf("the pair kept %.2f of the airtime that was left; the file is in place: %t", got.share, got.whole)
				}
				// A pair that has been stalled leaves the flood the channel, which flatters its share.
				if got.flood > 0.8 || got.excessive() {
					t.Error("the neighbour cost too much")
				}
				if phase == "meeting" && m.reason != "" && got.counts[m.reason] == 0 {
					t.Errorf("nothing was counted as %s", m.reason)
				}
			})
		}
	}
}

// everyWay plays a neighbour that speaks the protocol from one address, from a new
// one every 100 ms, and from as many new ones as it can.
func everyWay(play rogue.Attack, reason string) map[string]mischief {
	return map[string]mischief{
		"one address":        {play: play, addresses: 1, pace: time.Millisecond, reason: reason},
		"10 new a second":    {play: play, addresses: rogue.Endless, pace: 100 * time.Millisecond, reason: reason, lead: 7 * time.Second},
		"ever new addresses": {play: play, addresses: rogue.Endless, pace: time.Millisecond, reason: reason},
	}
}

func TestFloodOfGarbage(t *testing.T) {
	withstand(t, map[string]mischief{
		"one address":        {play: rogue.Garbage, addresses: 1, reason: "malformed"},
		"ever new addresses": {play: rogue.Garbage, addresses: rogue.Endless, reason: "foreign_frame"},
	})
}

func TestFloodOfBeacons(t *testing.T) {
	withstand(t, map[string]mischief{
		"10,000 addresses": {play: rogue.Beacons, addresses: 10_000, reason: "unproven_address", lead: 2500 * time.Millisecond},
		"20 new a second":  {play: rogue.Beacons, addresses: 10_000, pace: 50 * time.Millisecond, reason: "unproven_address", lead: 7 * time.Second},
		"200 that stay":    {play: rogue.Beacons, addresses: 200, pace: 2 * time.Millisecond, reason: "unproven_address", lead: 4 * time.Second},
	})
}

func TestFloodOfRequests(t *testing.T) {
	withstand(t, map[string]mischief{
		"one address":        {play: rogue.Requests, addresses: 1, pace: time.Millisecond, reason: "too_many_requests"},
		"200 addresses":      {play: rogue.Requests, addresses: 200, pace: time.Millisecond, reason: "too_many_requests", lead: 4 * time.Second},
		"ever new addresses": {play: rogue.Requests, addresses: rogue.Endless, reason: "unproven_address"},
	})
}

func TestReplayedFrames(t *testing.T) {
	withstand(t, map[string]mischief{
		"in the pair's names": {play: rogue.Replays, addresses: 1},
		"ever new addresses":  {play: rogue.Replays, addresses: rogue.Endless, reason: "unproven_address"},
	})
}

func TestReplayedCertificates(t *testing.T) {
	withstand(t, everyWay(rogue.StaleCertificates, "older_certificate"))
}

func TestReplayedProviderRecords(t *testing.T) { withstand(t, everyWay(rogue.StaleRecords, "")) }

func TestForgedCertificatesInBulk(t *testing.T) {
	cases := everyWay(rogue.ForgedCertificates, "forged_certificate")
	cases["200 that stay"] = mischief{play: rogue.ForgedCertificates, addresses: 200, pace: 2 * time.Millisecond, reason: "forged_certificate"}
	withstand(t, cases)
}

func TestForgedProviderRecordsInBulk(t *testing.T) {
	withstand(t, everyWay(rogue.ForgedRecords, "forged_certificate"))
}

func TestWrongBlocks(t *testing.T) { withstand(t, everyWay(rogue.WrongBlocks, "altered_block")) }

func TestWrongBlocksInTheGiversName(t *testing.T) {
	withstand(t, map[string]mischief{
		"data":       {play: rogue.FalseData(false, wire.Data, wire.LastData), addresses: 1, reason: "out_of_sequence"},
		"broadcasts": {play: rogue.FalseData(false, wire.BroadcastData, wire.Coded), addresses: 1, reason: "altered_block"},
		"lack":       {play: rogue.FalseData(false, wire.Lack), addresses: 1, reason: "out_of_sequence"},
	})
}

func TestFalseAcknowledgements(t *testing.T) {
	withstand(t, map[string]mischief{"guessed numbers": {play: rogue.FalseAcks(false), addresses: 1, reason: "out_of_sequence"}})
}

func TestOfferWithoutACertificate(t *testing.T) { withstand(t, everyWay(rogue.EmptyOffers, "")) }

func TestOfferNeverDelivered(t *testing.T) { withstand(t, everyWay(rogue.Undelivered, "")) }

func TestOfferOfWhichOnlyTheTreeComes(t *testing.T) {
	withstand(t, everyWay(rogue.TreeOnly, ""), "meeting")
}

func TestClaimToTheFleetsHashes(t *testing.T) { withstand(t, everyWay(rogue.FalseHashes, "")) }

func TestNeighbourThatOrdersForEver(t *testing.T) {
	withstand(t, map[string]mischief{"one address": {play: rogue.EndlessOrders, addresses: 1, pace: 20 * time.Millisecond}})
	withstand(t, map[string]mischief{
		"ever new addresses": {play: rogue.EndlessOrders, addresses: rogue.Endless, pace: 20 * time.Millisecond, reason: "log_line", lead: 5 * time.Second},
	}, "meeting")
}

// TestWhatIsNotPromised shows that even a neighbour which can take the airtime gets
// no more than that: the bounds hold, and the file arrives once it has gone.
func TestWhatIsNotPromised(t *testing.T) {
	for name, m := range map[string]mischief{
		"acknowledgements with overheard numbers": {play: rogue.FalseAcks(true), addresses: 1, pace: 5 * time.Millisecond},
		"blocks with overheard numbers":           {play: rogue.FalseData(true, wire.Data), addresses: 1, pace: 2 * time.Millisecond},
		"beacons in the pair's names":             {play: rogue.FalseBeacons, addresses: 1, pace: 5 * time.Millisecond},
		"orders from ever new addresses":          {play: rogue.EndlessOrders, addresses: rogue.Endless, pace: 20 * time.Millisecond},
	} {
		for _, phase := range phases {
			t.Run(name+"/"+phase, func(t *testing.T) {
				s := newSiege(t, *floodSeed, m)
				got := s.suffer(phase == "meeting")
				t.Log(got)
				if got.excessive() {
					t.Error("the neighbour cost too much")
				}
				must.NoError(t, s.radio.Stop())
				t.Log(s.within(20*time.Second, "the file, once the neighbour has gone", s.taker.has(s.file)))
			})
		}
	}
}
