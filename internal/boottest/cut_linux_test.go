package boottest

import "testing"

// cutPowerInMidTransfer returns how many bytes of the release had been seen to arrive.
func (d device) cutPowerInMidTransfer(t *testing.T, r release) (arrived uint64) {
	t.Helper()
	const enough = 1_000_000 // 4 seconds at this rate
	d.Run(t, "tc -netns peer qdisc replace dev wlan1 root tbf rate 2mbit burst 16k limit 1m")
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
	t.Logf("%d bytes had been seen to arrive, and %d were kept", arrived, r.size-s.Files.MissingBytes)
	d.Put(t, r.repo, "/run/repo")
	d.Run(t, "broadside import /run/repo; "+r.check(store))
}
