package download

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/node/monitor"
	"broadside/internal/test/rig/fixture"
)

func TestOffersBecomeInstalledFiles(t *testing.T) {
	d := newDevice(t)
	all := d.PublishMany(3, 200_000)
	s := d.meet(ms, all)
	d.run(time.Second)
	totals := d.Totals()
	if _, files := s.peer.Received(); files != 3 || totals.Installed != 3 || totals.Received != uint64(600_000+len(all[0].Content)) || d.InProgress() || s.peer.Busy() {
		t.Errorf("%d files came from the peer, and the totals are %+v", files, totals)
	}
	if len(d.catalogues) != 1 || !bytes.Equal(d.catalogues[0], all[0].Content) {
		t.Error("the catalogue was not read straight off the air")
	}
}

func TestCertificatesAreRequestedInOrderAndInBursts(t *testing.T) {
	d := newDevice(t)
	small, large, urgent := d.PublishMany(100, 10)[1:], d.PublishOne("large", 100_000)[1:], d.Publish(9, map[string][]byte{"urgent": d.RandomBytes(200_000)})[1:]
	s := d.meet(0, large, small, urgent)
	s.peer.RequestCertificates(0)
	if len(s.requests) != highWater.requests || s.requests[0] != urgent[0].Offer() || slices.Contains(s.requests, large[0].Offer()) {
		t.Errorf("%d certificates were requested, the first being %+v", len(s.requests), s.requests[0])
	}
}

func TestOffersAreBounded(t *testing.T) {
	d := newDevice(t)
	s := d.meet(0)
	for range maxPeerOffers + 5 {
		s.peer.Offer(discovery.Record{})
	}
	s.peer.Offer(discovery.Record{Priority: 1})
	if dropped := d.cfg.Monitor.Dropped()[string(monitor.TooManyOffers)]; dropped != 5 || d.offers != maxPeerOffers+1 {
		t.Errorf("%d offers wait, and %d were dropped", d.offers, dropped)
	}
	d.Remove(&s.peer)
	if d.offers != 0 {
		t.Errorf("%d offers are counted after the contact", d.offers)
	}
}

func TestAnotherPeerFinishesWhatOneLeft(t *testing.T) {
	d := newDevice(t)
	file := d.PublishOne("map", 500_000)[1:]
	first, second := d.meet(ms, file), d.meet(ms, file)
	d.run(100 * ms)
	if got, _ := second.peer.Received(); got > 0 || !first.peer.IsSenderOf(file[0].Cert.FileID()) {
		t.Fatal("the file is not coming from the first peer alone")
	}
	d.Remove(&first.peer)
	d.run(time.Second)
	if !d.has(file[0]) || d.Totals().Received != 500_000 {
		t.Errorf("%d bytes were received for a file of 500,000", d.Totals().Received)
	}
}

func TestFileMovesFromASlowPeerToAFastOne(t *testing.T) {
	d := newDevice(t)
	file := d.PublishOne("map", 2_000_000)[1:]
	slow := d.meet(50*ms, file)
	d.meet(ms, file)
	d.run(2 * time.Second)
	if got, _ := slow.peer.Received(); !d.has(file[0]) || got == 0 || slow.reputation.Penalized {
		t.Errorf("installed: %t; the slow peer gave %d bytes; penalized: %t", d.has(file[0]), got, slow.reputation.Penalized)
	}
}

func TestInAFloodABetterPeerTakesOverAtOnce(t *testing.T) {
	for _, flooded := range []bool{true, false} {
		d := newDevice(t)
		d.flooded = flooded
		file := d.PublishOne("map", 50_000)[1:]
		d.meet(0, file)
		d.meet(0, file)
		d.meet(ms, file).reputation.Beacons = 10
		d.run(300 * ms)
		if d.has(file[0]) != flooded {
			t.Errorf("flooded: %t; the file is installed after 300 ms: %t", flooded, d.has(file[0]))
		}
	}
}

func TestContentThatIsHereIsCopied(t *testing.T) {
	d := newDevice(t)
	sea := d.RandomBytes(5000)
	twins := d.Publish(0, map[string][]byte{"a": sea, "b": sea})
	fixture.Install(d.cfg.Store, twins[:2])
	d.meet(0, twins[2:])
	d.run(100 * ms)
	if !d.has(twins[2]) || d.Totals().Received > 0 {
		t.Errorf("installed: %t, with %d bytes from the peer", d.has(twins[2]), d.Totals().Received)
	}
}

func TestStalledDiskBoundsWhatIsReceivedAndLosesNothing(t *testing.T) {
	const size, most = 6_000_000, maxBatches * batchBlocks * certs.BlockSize
	d := newDevice(t)
	file := d.PublishOne("map", size)[1:]
	s := d.meet(ms, file)
	d.diskStalls = true
	d.run(3 * time.Second)
	if got := d.Totals().Received; got > most || got < most*8/10 {
		t.Errorf("%d bytes wait for the disk, want nearly %d", got, most)
	}
	d.diskStalls = false
	d.run(time.Second)
	if !d.has(file[0]) || d.Totals().Received != size || s.reputation.Penalized {
		t.Errorf("%d bytes were received; penalized: %t", d.Totals().Received, s.reputation.Penalized)
	}
}

func TestFileBehindAnUrgentOneStillGetsBlocks(t *testing.T) {
	d := newDevice(t)
	waiting, urgent := d.PublishOne("map", 20_000)[1:], d.Publish(9, map[string][]byte{"feed": d.RandomBytes(8_000_000)})[1:]
	d.meet(ms, waiting, urgent)
	d.run(2500 * ms)
	if !d.has(waiting[0]) || d.has(urgent[0]) {
		t.Errorf("the waiting file is installed: %t; the urgent one: %t", d.has(waiting[0]), d.has(urgent[0]))
	}
}

func TestDrawsAreRarerAmongMoreFiles(t *testing.T) {
	for waiting, want := range map[int]int{10_000: 20, 100_000: 2} {
		d := newDevice(t)
		urgent := d.Publish(1, map[string][]byte{"urgent": {1}})[1:]
		s := d.meet(0, urgent, d.PublishOne("other", 1)[1:])
		s.answerRequests(0)
		p := &s.peer
		p.offers.queue = slices.Repeat(offerQueue{urgent[0].Offer()}, waiting) // That file goes first, so it never wins.
		draws := 0
		for now := time.Duration(0); now < 2*time.Second; now += 100 * ms {
			p.reviewStarvation(now)
			if p.starvation.transfer != nil {
				draws++
			}
			p.starvation.transfer = nil // This is as if the file were whole.
		}
		if draws != want {
			t.Errorf("%d draws among %d files, want %d", draws, waiting, want)
		}
	}
}
