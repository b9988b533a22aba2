package boot

import (
	"fmt"
	"testing"
)

// The guest's kernel limits the link's rate by the same clock that times the daemon's
// commits. So 2 seconds are the same number of bytes, however slowly the guest runs.
const (
	linkRate  = 250_000 // bytes a second
	linkBurst = 16 << 10
	maxLoss   = 2*linkRate + linkBurst
)

// cutPowerInMidTransfer starts to transfer a release and cuts the power part of the way
// through. It returns how many bytes had been seen to arrive.
func (d device) cutPowerInMidTransfer(t *testing.T, r release) (arrived uint64) {
	t.Helper()
	const enough = 4 * linkRate
	d.Run(t, fmt.Sprintf("tc -netns peer qdisc replace dev wlan1 root tbf rate %dbit burst %d limit 1m", 8*linkRate, linkBurst))
	d.offer(t, r)
	for tries := 0; arrived < enough; tries++ {
		if tries == 2000 {
			t.Fatalf("only %d bytes have arrived", arrived)
		}
		if transfers := d.status(t).Transfers; len(transfers) > 0 {
			arrived = transfers[0].Received
		}
	}
	d.CutPower()
	return arrived
}

func (d device) expectResumes(t *testing.T, r release, arrived uint64) {
	d.Run(t, "[ ! -e "+store+"/"+r.path+" ]")
	s := d.status(t)
	if s.Files.Partial != 1 || s.Files.MissingBytes >= r.size {
		t.Fatalf("want one partial file, and got %+v", s.Files)
	}
	kept := r.size - s.Files.MissingBytes
	t.Logf("%d bytes had been seen to arrive, and %d were kept", arrived, kept)
	if kept+maxLoss < arrived {
		t.Errorf("%d bytes were lost, which is over 2 seconds of transfer", arrived-kept)
	}
	d.Put(t, r.repo, "/run/repo")
	d.Run(t, "broadside import /run/repo; "+r.check(store))
}
